"""A strongSwan client and gateway, set up as docs/recipes/strongswan has them, with nas and aaa behind the gateway."""

import shutil

import pytest
from oracles import logged_key
from strongswan import charon, swanctl
from ways import FRONTS, serve_either, serve_front

from lab import ROOT, rows, until


@pytest.fixture
def recipe(lab):
    shutil.copytree(ROOT / "docs/recipes/strongswan", lab.folder, dirs_exist_ok=True)
    for folder, file in (("x509ca", "ca.pem"), ("x509", "bob.pem"), ("private", "bob.key")):
        (lab.folder / folder).mkdir()
        shutil.copy(lab.folder / file, lab.folder / folder)


@pytest.mark.parametrize("front", FRONTS)
def test_an_ike_sa_comes_up_on_our_msk_and_is_taken_down(lab, recipe, front):
    lab.append("aaa.toml", "[accounting]")
    lab.edit("client.conf", "default = 1", "default = 1\nike = 4")
    aaa = serve_either(lab, front)
    gateway, client = charon(lab, "gateway"), charon(lab, "client")
    swanctl(lab, "client", "--initiate", "--ike", "lab", "--timeout", 20)
    assert all("ESTABLISHED" in swanctl(lab, name, "--list-sas") for name in ("client", "gateway"))
    assert "MSK established" in gateway.log()
    dumped = "".join(line[line.index(": ") + 2 :][:47] for line in client.log().splitlines() if ": " in line)
    assert logged_key(lab, "MSK").upper() in dumped.replace(" ", "")
    aaa.wait('"recorded"')
    assert rows(lab.run("aaa", "disconnect", "bob@example.net", "--json"))[0]["result"] == "disconnected"
    until("the IKE SA to go", lambda: not any(swanctl(lab, name, "--list-sas") for name in ("client", "gateway")))
    aaa.wait('"released"')


def test_a_certificate_from_another_ca_gets_no_ike_sa(lab, recipe):
    shutil.copy(lab.folder / "bob-other-ca.pem", lab.folder / "x509/bob.pem")
    shutil.copy(lab.folder / "bob-other-ca.key", lab.folder / "private/bob.key")
    aaa = lab.serve("aaa")
    serve_front(lab)
    charon(lab, "gateway"), charon(lab, "client")
    swanctl(lab, "client", "--initiate", "--ike", "lab", "--timeout", 20, status=1)
    assert aaa.wait('"rejected"').events("rejected")[0]["reason"] == "unknown-ca"
    assert "ESTABLISHED" not in swanctl(lab, "gateway", "--list-sas")
