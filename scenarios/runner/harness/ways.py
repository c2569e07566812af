"""Every way to log in, and how each program is told of it."""

from dataclasses import dataclass

from peers import RADIUS_SECRET

# hostap and FreeRADIUS hash only characters of the basic plane for MS-CHAP.
PASSWORD, KEY = "pä密 ω", "000102030405060708090a0b0c0d0e0f"
INNER = {
    "pap": "auth=PAP",
    "chap": "auth=CHAP",
    "mschap": "auth=MSCHAP",
    "mschapv2": "auth=MSCHAPV2",
    "eap-md5": "autheap=MD5",
    "eap-gtc": "autheap=GTC",
    "eap-mschapv2": "autheap=MSCHAPV2",
    "gtc": "auth=GTC",
}
HOSTAPD_USERS = f""""bob@example.net" TLS
"md5@example.net" MD5 "{PASSWORD}"
"psk@example.net" PSK {KEY}
"anonymous@example.net" PEAP,TTLS
"ttls@example.net" TTLS-PAP,TTLS-CHAP,TTLS-MSCHAP,TTLS-MSCHAPV2,MD5,GTC,MSCHAPV2 "{PASSWORD}" [2]
"peap@example.net" MSCHAPV2,GTC "{PASSWORD}" [2]
"""


@dataclass(frozen=True)
class Way:
    method: str
    tls: str = ""
    inner: str = ""
    peap: str = ""

    def __str__(self):
        return "-".join(filter(None, vars(self).values()))

    @property
    def user(self):
        return f"{'bob' if self.method == 'tls' else self.method}@example.net"

    @property
    def has_key(self):
        return self.method != "md5"

    def secret(self, is_right):
        """The password, the key, or the stem of the certificate's files."""
        right, wrong = {"tls": ("bob", "bob-other-ca"), "psk": (KEY, KEY[::-1])}.get(self.method, (PASSWORD, "pä密 o"))
        return right if is_right else wrong

    def write_pac(self, lab, is_right=True, more=""):
        secret, lines = self.secret(is_right), [f'identity = "{self.user}"', f'method = "{self.method}"', more]
        if self.method == "tls":
            lines += [f'eap.tls.cert = "{secret}.pem"', f'eap.tls.key = "{secret}.key"']
        else:
            lines += [f'password = "{secret}"']
        if self.tls:
            lines += ['eap.tls.ca = "ca.pem"', 'eap.tls.server_name = "aaa.example.net"']
            lines += [f'eap.tls.versions = ["{self.tls}"]']
        lines += [f'inner = "{self.inner}"'] if self.inner else []
        lines += [f"eap.peap.version = {self.peap}"] if self.peap else []
        lab.write("pac.toml", "\n".join(lines))

    def write_supplicant(self, lab, is_right=True, more="", top="", user=None, password=None):
        secret, user = password or self.secret(is_right), user or self.user
        lines = ["key_mgmt=IEEE8021X", "eapol_flags=0", f"eap={self.method.upper()}", f'identity="{user}"']
        if self.method == "tls":
            lines += [f'client_cert="{secret}.pem"', f'private_key="{secret}.key"']
        else:
            lines += [f"password={secret}" if self.method == "psk" else f'password="{secret}"']
        if self.tls:
            peap = {"": "", "0": " peapver=0 crypto_binding=2", "1": " peapver=1"}[self.peap]
            lines += ['ca_cert="ca.pem"', 'domain_match="aaa.example.net"']
            lines += [f'phase1="tls_disable_tlsv1_3={int(self.tls != "1.3")}{peap}"']
        if self.inner:
            lines += ['anonymous_identity="anonymous@example.net"', f'phase2="{INNER[self.inner]}"']
        return lab.write("supplicant.conf", "\n".join([top, "network={", *lines, more, "}", ""]))


VERSIONS = ("1.2", "1.3")
WAYS = [
    Way("md5"),
    Way("psk"),
    *(Way("tls", tls) for tls in VERSIONS),
    *(Way("ttls", tls, inner) for tls in VERSIONS for inner in INNER if inner != "gtc"),
    *(Way("peap", tls, inner, peap) for tls in VERSIONS for inner in ("mschapv2", "gtc") for peap in "01"),
]
# One for each method, and for each that runs TLS.
USUAL = [Way("md5"), Way("psk"), Way("tls", "1.3"), Way("ttls", "1.3", "pap"), Way("peap", "1.3", "mschapv2", "0")]
RESUMABLE = [Way(way.method, tls, way.inner, way.peap) for way in USUAL if way.tls for tls in VERSIONS]


def serve_aaa(lab, terms=""):
    """With a user for each method, who is named after it."""
    for method in ("md5", "psk", "ttls", "peap"):
        entry = f'name = "{method}@example.net"\nmethods = ["{method}"]\npassword = "{Way(method).secret(True)}"'
        lab.append("aaa.toml", f"[[user]]\n{entry}\n{terms}")
    return lab.serve("aaa", "--keylog", "keys")


def add_front(lab, keys="", client=""):
    """Makes aaa itself take RADIUS on port 1812."""
    entry = f'address = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"\n{client}'
    lab.append("aaa.toml", f"[radius]\n{keys}\n[[radius.client]]\n{entry}")


def serve_either(lab, front, client=""):
    """Starts aaa, with port 1812 in the program that `front` names. Gives aaa."""
    if front == "aaa":
        add_front(lab, client=client)
    aaa = serve_aaa(lab)
    if front == "nas":
        serve_front(lab, client=client)
    return aaa


def radclient(lab, kind, attributes, port=1812, secret=RADIUS_SECRET, status=0, flags=()):
    words = ["-x", "-r", 1, "-t", 1 if status else 10, "-f", lab.write("request", attributes), *flags]
    return lab.run("radclient", *words, f"127.0.0.1:{port}", kind, secret, status=status)


def reply_to(lab, attributes, port=1812, code="Access-Accept", flags=()):
    """The lines of the answer to a signed Access-Request, which must have this code."""
    request = f"{attributes}, Message-Authenticator = 0x00, Response-Packet-Type = {code}"
    answer = radclient(lab, "auth", request, port, flags=flags).split(f"Received {code}")[1]
    return [line.strip() for line in answer.splitlines()[1:] if "Message-Authenticator" not in line]


def pap(user, password, more=""):
    return f'User-Name = "{user}", User-Password = "{password}"{", " if more else ""}{more}'


def serve_front(lab, *flags, client=""):
    """A NAS that takes RADIUS on port 1812."""
    lab.append("nas.toml", f'[[radius.client]]\naddress = "127.0.0.1"\nsecret = "{RADIUS_SECRET}"\n{client}')
    return lab.serve("nas", *flags).wait('"peer-up"')


def serve_backend(lab, more=""):
    """A NAS that asks the RADIUS server on port 1812."""
    lab.write("nas.toml", f'[radius]\nserver = [{{ address = "127.0.0.1", secret = "{RADIUS_SECRET}" }}]\n{more}')
    return lab.serve("nas")


def eapol_test(lab, *flags, status=0):
    """It compares the MSK that it derived with the one in the Access-Accept, and fails if they differ."""
    return lab.run("eapol_test", "-c", "supplicant.conf", "-s", RADIUS_SECRET, "-t", 20, *flags, status=status)


REJECTED = 252
FRONTS = ("aaa", "nas")
