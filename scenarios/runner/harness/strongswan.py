"""strongSwan, with the files NAME.conf and NAME.swanctl of a recipe."""


def charon(lab, name, launcher=(), variables=""):
    """Each daemon gets a /run of its own, for its pid file."""
    script = f"mount -t tmpfs none /run && STRONGSWAN_CONF=$PWD/{name}.conf {variables} exec /usr/lib/ipsec/charon"
    daemon = lab.start(*launcher, "unshare", "--mount", "sh", "-c", script).wait("worker threads")
    swanctl(lab, name, "--load-all", "--file", lab.folder / f"{name}.swanctl")
    return daemon


def swanctl(lab, name, *words, status=0):
    return lab.run("swanctl", *words, "--uri", f"unix://{name}.vici", status=status)
