import java.util.List;
import org.apache.kafka.clients.admin.AdminClientConfig;
import org.apache.kafka.clients.consumer.ConsumerConfig;
import org.apache.kafka.clients.producer.ProducerConfig;

/** Prints each key that Kafka's Java clients know. */
public class ClientKeys {
    public static void main(String[] arguments) {
        for (var keys : List.of(ProducerConfig.configNames(), ConsumerConfig.configNames(), AdminClientConfig.configNames())) {
            keys.forEach(System.out::println);
        }
    }
}
