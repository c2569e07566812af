<?xml version="1.0" encoding="UTF-8"?>
<!-- For SIPp, which takes K and OP as text. -->
<scenario name="IMS registration">
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.example.net SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@ims.example.net>;tag=[call_number]
    To: <sip:alice@ims.example.net>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:alice@[local_ip]:[local_port]>
    Max-Forwards: 70
    Expires: 600
    Authorization: Digest username="alice@ims.example.net", realm="ims.example.net", uri="sip:ims.example.net", nonce="", response=""
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="401" auth="true"/>
  <!-- Kamailio marks a vector as sent only after it has sent the challenge. -->
  <pause milliseconds="200"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.example.net SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@ims.example.net>;tag=[call_number]
    To: <sip:alice@ims.example.net>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:alice@[local_ip]:[local_port]>
    Max-Forwards: 70
    Expires: 600
    [authentication username=alice@ims.example.net aka_K=kkkkkkkkkkkkkkkk aka_OP=oooooooooooooooo]
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
