"""Erlang/OTP diameter, which is strict. Each of its lines shows the faults that it found in our message."""

import json

import pytest

from peers import erlang, erlang_server

LOGIN = ["DEA 1001 []", "DEA 2001 []", "STA 2001 []"]
AGENT = """
[diameter]
host = "agent.example.com"
realm = "example.com"
peer = [{{ host = "*.example.org" }}, {{ host = "aaa.example.net", connect = "127.0.0.1:3900" }}]
route = [{{ realm = "example.net", peers = ["aaa.example.net"], action = "{action}" }}]
"""


def client(lab, password="wonderland", user="alice@example.net", realm="example.net"):
    return lab.run(*erlang(lab, "client", 3868, user, password, realm)).splitlines()


def test_nas_to_erlang_server(lab):
    server = erlang_server(lab, 3868)
    nas = lab.serve("nas").wait('"peer-up"')
    assert lab.login()["description"] == "EAP-MD5"
    nas.wait('"released"')
    assert lab.login("-P", "wrong", status=1)["reason"] == "authentication-rejected"
    assert server.log().splitlines()[1:] == [f"{name} [] via []" for name in ("DER", "DER", "STR", "DER", "DER")]
    assert nas.stop() == 0
    assert [row for row in nas.log().splitlines() if '"level":"warn"' in row] == []


def test_erlang_client_to_aaa(lab):
    aaa = lab.serve("aaa")
    assert client(lab) == LOGIN
    assert client(lab, password="wrong") == ["DEA 1001 []", "DEA 4001 []"]
    assert client(lab, realm="example.com") == ["answer-message 3003 []"]
    assert [row["reason"] for row in aaa.events("rejected")] == ["wrong-password"]
    assert {row["reason"] for row in aaa.events("peer-down")} == {"disconnected"}


@pytest.mark.parametrize("action", ["relay", "proxy"])
def test_erlang_through_aaa_as_agent_to_erlang(lab, action):
    server = erlang_server(lab, 3900)
    lab.write("aaa.toml", AGENT.format(action=action))
    agent = lab.serve("aaa").wait('"peer-up"')
    assert client(lab) == LOGIN
    assert server.log().splitlines()[1:] == [f"{name} [] via [erlang.example.org]" for name in ("DER", "DER", "STR")]
    assert client(lab, password="wrong")[-1] == "DEA 4001 []"
    server.stop()
    agent.wait("aaa.example.net is down")
    assert client(lab) == ["answer-message 3002 []"]


def test_erlang_understands_our_redirect(lab):
    lab.write("aaa.toml", AGENT.format(action="redirect"))
    lab.serve("aaa")
    [answer] = client(lab)
    # Erlang lists Redirect-Host as a fault, since the grammar of error answers does not name it, but reads it.
    host = ",".join(str(byte) for byte in b"aaa.example.net")
    assert answer.startswith("answer-message 3006 ") and f"{{diameter_uri,aaa,<<{host}>>,3900,tcp,diameter}}" in answer


@pytest.mark.parametrize("kind", ["server", "program"])
def test_a_scenario_takes_erlang_as_a_node(lab, kind):
    if kind == "server":
        erlang_server(lab, 3900)
        node = 'address = "127.0.0.1:3900"'
    else:
        command = json.dumps(erlang(lab, "server", "${otp.port}", "loud"))
        node = f'command = {command}\nready = "ready"\nprotocol = "diameter"'
    lab.edit("scenarios/md5.toml", "[aaa.home]\nuser =", f'[{kind}.otp]\nhost = "aaa.example.net"\n{node}\n#')
    assert "otp (" in lab.run("panalab", "run", "scenarios/md5.toml")
    lab.edit("scenarios/md5.toml", '\npassword = "wonderland"', '\npassword = "wrong"')
    assert "found:  DER, DEA 1001, DER, DEA 4001" in lab.run("panalab", "run", "scenarios/md5.toml", status=1)
