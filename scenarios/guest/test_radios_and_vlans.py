"""What needs simulated radios, or a bridge that filters VLANs. `make interop` runs these tests in an emulated guest."""

import json
import os
import signal

from ways import Way, add_front, serve_aaa

from lab import until
from peers import RADIUS_SECRET, hostapd

MD5, PEAP = Way("md5"), Way("peap", "1.3", "mschapv2", "0")
FIRST_NAMESPACE = ["nsenter", "--net", "--target", 1]


def ping(lab, far, address, status=0):
    lab.run(*far, "ping", "-c", 1, "-w", 2 if status else 20, address, status=status)


def test_wpa_supplicant_joins_hostapd_with_our_keys_and_passes_traffic(lab, far):
    lab.run(*FIRST_NAMESPACE, "modprobe", "mac80211_hwsim", "radios=2")
    for radio, process in (("phy0", os.getpid()), ("phy1", far[-1])):
        lab.run(*FIRST_NAMESPACE, "iw", "phy", radio, "set", "netns", process)
    add_front(lab)
    aaa = serve_aaa(lab)
    settings = f"""interface=wlan0 ssid=campus channel=1 hw_mode=g ieee8021x=1 wpa=2 wpa_key_mgmt=WPA-EAP
        rsn_pairwise=CCMP own_ip_addr=127.0.0.1 auth_server_addr=127.0.0.1 auth_server_shared_secret={RADIUS_SECRET}"""
    hostapd(lab, "\n".join(settings.split()))
    lab.run("ip", "address", "add", "10.0.0.1/24", "dev", "wlan0")
    lab.run(*far, "ip", "address", "add", "10.0.0.2/24", "dev", "wlan1")

    def join(is_right):
        PEAP.write_supplicant(lab, is_right, 'ssid="campus"\nscan_freq=2412')
        lab.edit("supplicant.conf", "IEEE8021X", "WPA-EAP")
        return lab.start(*far, "stdbuf", "-oL", "wpa_supplicant", "-i", "wlan1", "-c", "supplicant.conf")

    station = join(is_right=False).wait("CTRL-EVENT-EAP-FAILURE", seconds=90)
    ping(lab, far, "10.0.0.1", status=1)
    station.stop()
    # The four-way handshake succeeds only if both ends have the same PMK.
    join(is_right=True).wait("Key negotiation completed", seconds=90)
    ping(lab, far, "10.0.0.1")
    assert [row["user"] for row in aaa.events("accepted")] == [PEAP.user]


def test_a_port_is_in_the_granted_vlan_for_as_long_as_the_session_lasts(lab, far):
    commands = ["link add switch up type bridge vlan_filtering 1", "link set near0 master switch"]
    for vlan in (10, 20):
        commands += [f"link add link switch name vlan{vlan} up type vlan id {vlan}"]
        lab.run(*far, "ip", "address", "add", f"10.0.{vlan}.2/24", "dev", "far0")
        commands += [f"address add 10.0.{vlan}.1/24 dev vlan{vlan}"]
    lab.run("ip", "-batch", lab.write("bridge.ip", "\n".join(commands)))
    for vlan in (10, 20):
        lab.run("bridge", "vlan", "add", "dev", "switch", "vid", vlan, "self")
    # Linux answers ARP for any of its addresses on any interface, unless it is told not to.
    lab.run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore")

    def vlans():
        [port] = json.loads(lab.run("bridge", "-json", "vlan", "show", "dev", "near0"))
        return [entry["vlan"] for entry in port["vlans"]]

    serve_aaa(lab, "vlan = 10")
    lab.append("nas.toml", '[eapol]\ninterfaces = ["near0"]\n[enforce]\nvlans = { guests = 20 }')
    nas = lab.serve("nas").wait('"peer-up"')
    MD5.write_supplicant(lab, top="ap_scan=0")
    words = ["stdbuf", "-oL", "wpa_supplicant", "-Dwired", "-i", "far0", "-c", "supplicant.conf"]
    supplicant = lab.start(*far, *words).wait("CTRL-EVENT-EAP-SUCCESS", seconds=90)
    ping(lab, far, "10.0.10.1")
    ping(lab, far, "10.0.20.1", status=1)

    lab.run("aaa", "coa", MD5.user, "vlan=guests")
    ping(lab, far, "10.0.20.1")
    assert vlans() == [20]

    # The next NAS gives the port its own VLAN back.
    supplicant.stop(signal.SIGKILL), nas.stop(signal.SIGKILL)
    lab.serve("nas")
    until("the port to be restored", lambda: vlans() == [1])
    lab.start(*far, *words).wait("CTRL-EVENT-EAP-SUCCESS", seconds=90).stop(signal.SIGKILL)
    assert vlans() == [10]
    lab.run("aaa", "disconnect", MD5.user)
    until("the port to leave the VLAN", lambda: vlans() == [1])
