<?xml version="1.0" encoding="UTF-8"?>
<scenario name="a PSAP that answers, and logs the Contact">
  <recv request="INVITE">
    <action>
      <ereg regexp="^INVITE urn:service:sos SIP/2.0" search_in="msg" check_it="true" assign_to="line"/>
      <ereg regexp="cid:" search_in="hdr" header="Geolocation:" check_it="true" assign_to="line"/>
      <ereg regexp="sip:([a-z0-9]+)@" search_in="hdr" header="Contact:" check_it="true" assign_to="line,token"/>
      <log message="[$token]"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [last_Via:]
    [last_From:]
    [last_To:];tag=psap
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=psap
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:[local_port];transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=psap 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 8
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
