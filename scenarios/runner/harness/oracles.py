"""OpenSSL, tshark and the logs of keys, as judges."""

import subprocess

from lab import Lab

PORTS = ["-d", "udp.port==10716,pana", "-d", "udp.port==4191,ipv6"]
WARNING = 0x600000


def tshark(lab: Lab, capture, where, *fields, options=()):
    """The fields of each frame that passes a display filter."""
    columns = [word for field in fields for word in ("-e", field)]
    text = lab.run("tshark", "-r", capture, *PORTS, *options, "-Y", where, "-T", "fields", *columns)
    return [line.split("\t") for line in text.splitlines()]


def complaints(lab: Lab, capture):
    """What Wireshark finds wrong. It warns of EAP-MD5 for being EAP-MD5, and of an empty Requested-Service-Unit, which
    RFC 8506 allows. A D-SACK says only that a busy kernel has sent a segment twice."""
    fields = ("frame.number", "_ws.expert.message", "_ws.expert.severity", "diameter.avp.code")
    frames = tshark(lab, capture, f"_ws.expert.severity >= {WARNING}", *fields, options=("-E", "aggregator=|"))
    return tshark(lab, capture, "_ws.malformed", "frame.number") + [
        [frame, remark]
        for frame, remarks, levels, codes in frames
        for remark, level in zip(remarks.split("|"), levels.split("|"), strict=True)
        if int(level) >= WARNING and not remark.startswith(("Vulnerable to MITM attacks", "D-SACK"))
        if not (remark == "Data is empty" and "437" in codes.split("|"))
    ]


def openssl(*words, data=b""):
    return subprocess.run(["openssl", *words], input=data, capture_output=True, check=True).stdout


def make_ca(lab: Lab, key="ec -pkeyopt ec_paramgen_curve:P-256", options=""):
    words = f"req -x509 -newkey {key} -nodes -keyout ca.key -out ca.pem -subj /CN=OpenSSL-CA {options}"
    lab.run("openssl", *words.split())


def issue(
    lab: Lab, stem, name, *extensions, key="ec -pkeyopt ec_paramgen_curve:P-256", digest="sha256", ca="ca", days=90
):
    """Without extensions, OpenSSL 3.0 makes an X.509 version 1 certificate."""
    lab.run("openssl", *f"req -newkey {key} -nodes -keyout {stem}.key -out request.csr -subj /CN={name}".split())
    options = ["-extfile", lab.write("extensions", "\n".join(extensions))] if extensions else []
    lab.run(
        "openssl",
        *f"x509 -req -in request.csr -CA {ca}.pem -CAkey {ca}.key -days {days} -{digest} -out {stem}.pem".split(),
        *options,
    )


def dumped(log, label):
    """The last key that one of hostap's programs printed under this label."""
    line = [line for line in log.splitlines() if label in line and "hexdump" in line][-1]
    return line.split("): ")[1].replace(" ", "")


def logged_key(lab: Lab, label):
    """The last key that one of ours wrote for `--keylog keys`."""
    return [line.split()[-1] for line in (lab.folder / "keys").read_text().splitlines() if f"# {label} " in line][-1]


def judge_capture(lab: Lab, server, capture="aaa.pcapng"):
    """Stops a server. tshark must name every AVP in its capture, and find no fault."""
    server.stop()
    assert complaints(lab, capture) == []
    text = lab.run("tshark", "-r", capture, "-O", "diameter")
    assert "AVP: Session-Id(263)" in text and "Unknown(" not in text
