import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses topics for messages over 8 MiB, and short segments, as a hosted Kafka may. */
public class SmallTopics implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        Map<String, String> settings = request.configs();
        if (Long.parseLong(settings.getOrDefault("max.message.bytes", "0")) > 8 << 20) {
            throw new PolicyViolationException("max.message.bytes must not pass 8 MiB");
        }
        if (Long.parseLong(settings.getOrDefault("segment.ms", "14400000")) < 14400000) {
            throw new PolicyViolationException("segment.ms must be 4 hours or more");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
