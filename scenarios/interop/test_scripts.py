"""The catalogue's scripted flows against python-diameter, Erlang and FreeRADIUS, in both roles, judged by tshark."""

import re
import threading

import pytest
from dialogue import AAR, ASR, CCR, GX, RAR, RX, S6A, STR, TGPP, Party
from oracles import complaints, tshark
from recorder import recording
from ways import pap, radclient, reply_to

from lab import ROOT, rows, until
from peers import erlang_pcrf, free_radius

AIR, ULR, IMSI = 318, 316, "001010000000001"
SUBSCRIBER = {"Subscription-Id": {"Subscription-Id-Type": 1, "Subscription-Id-Data": IMSI}}


def example(name):
    return (ROOT / f"scenarios/scripted/{name}.toml").read_text()


def as_client(lab, name, keys='address = "127.0.0.1:3900"'):
    """The example, with an outside server in place of its mock."""
    text = re.sub(
        r"\[mock\.(\w+)\].*?(?=\[client\.)", rf"[server.\1]\n{keys}\n", example(name), count=1, flags=re.DOTALL
    )
    return lab.write("client.toml", text)


def serve(lab, name, keys='diameter = { host = "aaa.example.net", listen = ["127.0.0.1:3868"] }'):
    """The example's mock, on a fixed port."""
    text = re.sub(r"^\[mock\.\w+\]$", rf"\g<0>\n{keys}", example(name), flags=re.MULTILINE)
    return lab.serve("panalab", "serve", lab.write("mock.toml", text))


def judge(lab, capture, *commands):
    """tshark finds no fault, knows every AVP, and sees these application requests."""
    assert complaints(lab, capture) == []
    assert tshark(lab, capture, "diameter.avp.code.unknown", "frame.number") == []
    frames = tshark(lab, capture, "diameter", "diameter.cmd.code", "diameter.flags.request", "diameter.applicationId")
    # One TCP segment may hold several messages.
    messages = [message for frame in frames for message in zip(*(cell.split(",") for cell in frame), strict=True)]
    requests = [int(code) for code, flag, application in messages if flag in ("1", "True") and application != "0"]
    assert requests == list(commands)


def run_client(lab, name, *commands):
    lab.run("panalab", "run", "--report", "report", as_client(lab, name))
    judge(lab, "report/capture.pcapng", *commands)


def echo(request):
    return {name: request[name] for name in ("CC-Request-Type", "CC-Request-Number")}


def credit(kind, number, avps):
    return {"CC-Request-Type": kind, "CC-Request-Number": number, **SUBSCRIBER, **avps}


def order(party, command, request, avps):
    """Sends a server's request in the session of a client's, soon after the answer. Gives a list for the result."""
    address, results = {"Destination-Host": request["Origin-Host"], "Destination-Realm": request["Origin-Realm"]}, []
    threading.Timer(
        0.2, lambda: results.append(party.ask(command, {**address, **avps}, request["Session-Id"]).result)
    ).start()
    return results


def test_the_gx_client_at_python_diameter(lab, nodes):
    orders = []

    def answer(request):
        if request["CC-Request-Type"] != 1:
            return {"Result-Code": 2001, **echo(request)}
        video = {"Re-Auth-Request-Type": 0, "Charging-Rule-Install": {"Charging-Rule-Name": "video"}}
        orders.append(order(pcrf, RAR, request, video))
        rule = {"Charging-Rule-Name": f"gold-{request['Subscription-Id']['Subscription-Id-Data']}"}
        return {"Result-Code": 2001, **echo(request), "Charging-Rule-Install": rule}

    pcrf = Party(nodes, GX, "pcrf.example.net", 3900, "pgw.example.org", answer)
    run_client(lab, "gx", CCR, RAR, CCR, CCR)
    first, update, last = (pcrf.heard()[1] for _ in range(3))
    assert [(own["Session-Id"], *echo(own).values()) for own in (first, update, last)] == [
        (first["Session-Id"], number + 1, number) for number in range(3)
    ]
    assert (first["Framed-IP-Address"], first["IP-CAN-Type"], update["RAT-Type"]) == (bytes([10, 45, 0, 2]), 5, 1004)
    assert orders == [[2001]]


def test_the_gx_client_as_a_load_at_erlang_which_refuses_a_request_outside_its_grammar(lab):
    erlang_pcrf(lab, 3900)
    file = as_client(lab, "gx")
    lab.write(file.name, re.sub(r"\[\[step\]\]\nreceive.*?\n\n", "", file.read_text(), flags=re.DOTALL))
    [summary] = rows(lab.run("panalab", "load", file, "-n", 500, "--json"))
    assert {name: own["results"] for name, own in summary["commands"].items()} == {
        name: {"2001": 500} for name in ("CCR-I", "CCR-U", "CCR-T")
    }
    lab.edit(file.name, '"CCR-U",', '"CCR-U", omit = ["Destination-Realm"],')
    [summary] = rows(lab.run("panalab", "load", file, "-n", 3, "--json", status=1))
    assert summary["commands"]["CCR-U"]["results"] == {"5005": 3} and "CCR-T" not in summary["commands"]
    assert sorted(own["user"] for own in summary["failed"]) == [f"00101000000000{run}" for run in (1, 2, 3)]


def test_the_gx_mock_for_python_diameter(lab, nodes):
    mock = serve(lab, "gx")
    with recording(lab, only="tcp port 3868") as capture:
        gateway = Party(nodes, GX)
        first = gateway.ask(CCR, credit(1, 0, {}), "s;1")
        assert (first.result, first["Charging-Rule-Install"]["Charging-Rule-Name"]) == (2001, f"gold-{IMSI}".encode())
        assert first["QoS-Information"]["APN-Aggregate-Max-Bitrate-DL"] == 50_000_000
        command, request = gateway.heard()
        assert (command, request["Session-Id"], request["Destination-Host"]) == (RAR, "s;1", b"python.example.org")
        mock.wait('"RAA 2001"')
        last = gateway.ask(CCR, credit(3, 1, {}), "s;1")
        assert (last.result, echo(last)) == (2001, {"CC-Request-Type": 3, "CC-Request-Number": 1})
        assert gateway.ask(STR, {"Termination-Cause": 1}).result == 3001
    judge(lab, capture, CCR, RAR, CCR, STR)
    lacking = gateway.ask(CCR, {"CC-Request-Type": 1, "CC-Request-Number": 0})
    assert (lacking.result, "Subscription-Id-Data" in lacking["Failed-AVP"]) == (5005, True)
    assert mock.stop() == 0
    drawn = [row["message"]["label"] for row in mock.events("message")]
    assert drawn[:6] == ["CER", "CEA 2001", "CCR", "CCA 2001", "RAR", "RAA 2001"] and drawn[-2:] == ["DPR", "DPA 2001"]
    assert [row["request"] for row in mock.events("unmatched") + mock.events("rule-failed")] == ["STR", "CCR-I"]


def test_the_gy_client_at_python_diameter(lab, nodes):
    def answer(request):
        number = request["CC-Request-Number"]
        final = {"Final-Unit-Indication": {"Final-Unit-Action": 0}} if number == 2 else {}
        units = {"Granted-Service-Unit": {"CC-Total-Octets": [700, 600, 500, 0][number]}, "Rating-Group": 1, **final}
        return {"Result-Code": 2001, **echo(request), "Multiple-Services-Credit-Control": units}

    ocs = Party(nodes, 4, "ocs.example.net", 3900, "pgw.example.org", answer)
    run_client(lab, "gy", CCR, CCR, CCR, CCR)
    services = [ocs.heard()[1]["Multiple-Services-Credit-Control"] for _ in range(4)]
    assert [own["Used-Service-Unit"]["CC-Total-Octets"] for own in services[1:]] == [700, 600, 500]


def test_the_gy_mock_keeps_each_sessions_credit_for_python_diameter(lab, nodes):
    serve(lab, "gy")
    with recording(lab, only="tcp port 3868") as capture:
        gateway = Party(nodes, 4)

        def grant(session, kind, number):
            service = gateway.ask(CCR, credit(kind, number, {}), session)["Multiple-Services-Credit-Control"]
            return service["Granted-Service-Unit"]["CC-Total-Octets"], "Final-Unit-Indication" in service

        turns = [("a", 1, 0), ("a", 2, 1), ("b", 1, 0), ("a", 2, 2), ("b", 2, 1)]
        assert [grant(*turn) for turn in turns] == [(1000, False)] * 3 + [(500, True), (1000, False)]
        assert gateway.ask(CCR, credit(3, 3, {}), "a").result == 2001
        assert grant("a", 1, 0) == (1000, False)
    judge(lab, capture, *[CCR] * 7)


def test_the_s6a_client_at_python_diameter(lab, nodes):
    def answer(request):
        if request["User-Name"] != IMSI:
            return {"Experimental-Result": {"Vendor-Id": TGPP, "Experimental-Result-Code": 5001}}
        if "ULR-Flags" not in request:
            vector = {"RAND": bytes(16), "XRES": bytes(8), "AUTN": bytes(16), "KASME": bytes(32)}
            return {"Result-Code": 2001, "Authentication-Info": {"E-UTRAN-Vector": vector}}
        profile = {"APN-Configuration": {"Context-Identifier": 1, "Service-Selection": "internet"}}
        data = {"MSISDN": bytes.fromhex("51551010"), "APN-Configuration-Profile": profile}
        return {"Result-Code": 2001, "Subscription-Data": data}

    hss = Party(nodes, S6A, "hss.example.net", 3900, "mme.example.org", answer)
    run_client(lab, "s6a", AIR, ULR, AIR)
    first, second = hss.heard()[1], hss.heard()[1]
    assert (first["Visited-PLMN-Id"].hex(), first["Auth-Session-State"], second["ULR-Flags"]) == ("00f110", 1, 34)
    assert first["Vendor-Specific-Application-Id"]["Auth-Application-Id"] == S6A
    assert first["Session-Id"] != second["Session-Id"]


def test_the_s6a_mock_for_python_diameter(lab, nodes):
    serve(lab, "s6a")
    with recording(lab, only="tcp port 3868") as capture:
        mme, network = Party(nodes, S6A), {"Visited-PLMN-Id": bytes.fromhex("00f110")}
        vectors = [mme.ask(AIR, {"User-Name": IMSI, **network})["Authentication-Info"]["E-UTRAN-Vector"] for _ in "ab"]
        assert [len(vectors[0][name]) for name in ("RAND", "XRES", "AUTN", "KASME")] == [16, 8, 16, 32]
        assert vectors[0]["RAND"] != vectors[1]["RAND"]
        answer = mme.ask(ULR, {"User-Name": "001010000000002", (1032, TGPP): 1004, "ULR-Flags": 34, **network})
        data = answer["Subscription-Data"]
        assert (answer["Auth-Session-State"], data["MSISDN"].hex()) == (1, "51551020")
        assert data["APN-Configuration-Profile"]["APN-Configuration"]["Service-Selection"] == "ims"
        assert mme.ask(AIR, {"User-Name": "001019999999999", **network}).result == -5001
    judge(lab, capture, AIR, AIR, ULR, AIR)


def test_the_rx_client_at_python_diameter(lab, nodes):
    orders = []

    def answer(request):
        if request.get("Media-Component-Description", {}).get("Media-Type") == 1:
            return {"Experimental-Result": {"Vendor-Id": TGPP, "Experimental-Result-Code": 5063}}
        if "Termination-Cause" not in request:
            orders.append(order(pcrf, ASR, request, {"Abort-Cause": 0}))
        return {"Result-Code": 2001}

    pcrf = Party(nodes, RX, "pcrf.example.net", 3900, "pcscf.example.org", answer)
    run_client(lab, "rx", AAR, AAR, ASR, STR)
    heard = [pcrf.heard()[1] for _ in range(3)]
    assert len({own["Session-Id"] for own in heard}) == 1 and heard[2]["Termination-Cause"] == 4
    assert until("the ASA", lambda: orders[0]) == [2001]


def test_the_rx_mock_for_python_diameter(lab, nodes):
    mock = serve(lab, "rx")
    with recording(lab, only="tcp port 3868") as capture:
        proxy = Party(nodes, RX)

        def reserve(bandwidth):
            media = {"Media-Component-Number": 1, "Max-Requested-Bandwidth-DL": bandwidth}
            return proxy.ask(AAR, {"Media-Component-Description": media}, "call;1").result

        assert [reserve(128_001), reserve(128_000)] == [-5063, 2001]
        command, request = proxy.heard()
        assert (command, request["Session-Id"], request["Abort-Cause"]) == (ASR, "call;1", 0)
        mock.wait('"ASA 2001"')
        assert proxy.ask(STR, {"Termination-Cause": 4}, "call;1").result == 2001
    judge(lab, capture, AAR, AAR, ASR, STR)


ACCOUNTING = {
    "modules {": "modules {\ndetail {\nfilename = records\n}",
    "    recv-coa {": "listen {\ntype = acct\nipaddr = 127.0.0.1\nport = 1813\n}\naccounting {\ndetail\n}\nrecv-coa {",
    "port = 1813\n    }": "port = 3799\n    }",
}


@pytest.mark.parametrize("password", ["wonderland", "another"])
def test_the_accounting_client_at_freeradius_once_and_as_a_load(lab, password):
    free_radius(lab, 1812, password, edits=ACCOUNTING)
    file = as_client(lab, "radius-accounting", 'address = "127.0.0.1:1812"\nprotocol = "radius"')
    # FreeRADIUS 3.2.1 signs only the answers that carry EAP.
    lab.edit(
        file.name,
        "[client.ap]",
        '[client.ap]\nradius.server = [{ address = "server", require_message_authenticator = false }]',
    )
    if password != "wonderland":
        assert "the answer is Access-Reject" in lab.run("panalab", "run", file, status=1)
        return
    lab.run("panalab", "run", "--report", "report", file)
    assert complaints(lab, "report/capture.pcapng") == []
    octets = tshark(
        lab, "report/capture.pcapng", "radius.code == 4", "radius.Acct_Status_Type", "radius.Acct_Input_Octets"
    )
    assert octets == [["1", ""], ["3", "1000"], ["3", "2000"], ["2", "2500"]]
    [summary] = rows(lab.run("panalab", "load", file, "-n", 100, "-c", 10, "--json"))
    assert summary["commands"]["Accounting-Request"]["results"] == {"Accounting-Response": 400}
    stops = [record for record in (lab.folder / "records").read_text().split("\n\n") if "Type = Stop" in record]
    assert len({re.search("Acct-Session-Id = (.*)", record)[1] for record in stops}) == 101
    assert any('User-Name = "user100@example.net"' in record for record in stops)


def test_the_accounting_mock_for_radclient(lab):
    mock = serve(lab, "radius-accounting", 'radius.listen = ["127.0.0.1:1812"]')
    with recording(lab, only="udp port 1812 or udp port 1813") as capture:
        assert reply_to(lab, pap("eve", "wonderland", "Proxy-State = 0x01")) == [
            "Class = 0x706c616e2d61",
            "Proxy-State = 0x01",
        ]
        reply_to(lab, pap("eve", "guess"), code="Access-Reject")
        record = 'User-Name = "eve", Acct-Status-Type = Start, Acct-Session-Id = "1"'
        assert "Received Accounting-Response" in radclient(lab, "acct", record, 1813)
        assert "Received Accounting-Response" in radclient(
            lab, "status", "Message-Authenticator = 0x00, Response-Packet-Type = 5", 1813
        )
        radclient(lab, "acct", record, 1813, secret="wrong", status=1)
    assert complaints(lab, capture) == []
    assert len(mock.wait('"dropped"').events("message")) == 9
