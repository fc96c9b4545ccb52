<?xml version='1.0' encoding='utf-8'?>
<BIF VERSION="0.3">
  <NETWORK>
    <NAME>UNTITLED</NAME>
    <VARIABLE TYPE="nature">
      <NAME>oil temp</NAME>
      <OUTCOME>_0_0_37_5_</OUTCOME>
      <OUTCOME>_37_5_40_0_</OUTCOME>
      <OUTCOME>_40_0_inf_</OUTCOME>
      <PROPERTY />
    </VARIABLE>
    <VARIABLE TYPE="nature">
      <NAME>site</NAME>
      <OUTCOME>coffee shop</OUTCOME>
      <OUTCOME>n_a</OUTCOME>
      <PROPERTY />
    </VARIABLE>
    <VARIABLE TYPE="nature">
      <NAME>wear</NAME>
      <OUTCOME>no</OUTCOME>
      <OUTCOME>yes</OUTCOME>
      <PROPERTY />
    </VARIABLE>
    <DEFINITION>
      <FOR>oil temp</FOR>
      <TABLE>0.5 0.3 0.2 </TABLE>
    </DEFINITION>
    <DEFINITION>
      <FOR>site</FOR>
      <TABLE>0.9 0.1 </TABLE>
    </DEFINITION>
    <DEFINITION>
      <FOR>wear</FOR>
      <GIVEN>oil temp</GIVEN>
      <GIVEN>site</GIVEN>
      <TABLE>0.99 0.01 0.3 0.7 0.98 0.02 0.2 0.8 0.97 0.03 0.1 0.9 </TABLE>
    </DEFINITION>
  </NETWORK>
</BIF>
