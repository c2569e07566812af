//! `panalab probe` and `panalab explain` with our own programs. The interop tests have the outside programs.

use nix::sys::signal::Signal;

use crate::folder::{Folder, holds};

const ALICE: &str = "-U alice@example.net --method md5 -P";

#[test]
fn a_probe_logs_in_over_diameter_and_pana_and_its_capture_is_explained_alike() {
    let folder = Folder::new();
    let (_aaa, server) = folder.start_aaa("");
    let _nas = folder.start_nas();
    let agent = folder.read("pac.toml").split('"').find(|word| word.starts_with("127.0.0.1:")).unwrap().to_owned();
    for target in [format!("--diameter {server}"), format!("--pana {agent}")] {
        let probe = format!("panalab probe {target} --json --capture wire --keylog keys");
        let row = &folder.rows(&format!("{probe} -U bob@example.net --cert bob.pem --key bob.key --ca ca.pem"), 0)[0];
        assert_eq!((&row["result"], &row["keys_match"]), (&"success".into(), &true.into()), "{target}");
        assert_eq!(row["certificates"][0]["subject"], "CN=aaa.example.net");
        assert_eq!(folder.rows("panalab explain --json wire", 0)[0]["result"], "success");

        let row = &folder.rows(&format!("{probe} {ALICE} wrong"), 1)[0];
        assert_eq!((&row["result"], &row["reason"]), (&"rejected".into(), &"authentication-rejected".into()));
        assert_eq!(folder.rows("panalab explain --json wire", 0)[0]["cause"], row["cause"]);
    }
}

#[test]
fn a_login_is_followed_from_pana_to_diameter_and_one_without_a_route_ends_at_its_identity() {
    let folder = Folder::new();
    let (_aaa, _) = folder.start_aaa("");
    folder.edit("nas.toml", ":10716", ":0");
    let mut nas = folder.start("nas --capture wire");
    let agent = nas.after("listening for PANA on ");
    nas.after("is up");
    folder.run(&format!("panalab probe --pana {agent} {ALICE} wonderland"), 0);
    folder.run(&format!("panalab probe --pana {agent} -U alice@nowhere.test --method md5 -P wonderland"), 1);
    nas.stop(Signal::SIGTERM);
    let rows = folder.rows("panalab explain --json wire", 0);
    let protocols = Vec::from_iter(rows[0]["path"].as_array().unwrap().iter().map(|hop| &hop["protocol"]));
    assert_eq!((rows.len(), &rows[0]["result"]), (2, &"success".into()));
    assert_eq!(protocols, ["pana", "diameter"]);
    assert_eq!((&rows[1]["user"], &rows[1]["cause"]), (&"alice@nowhere.test".into(), &"rejected-at-identity".into()));
}

#[test]
fn wrong_usage_names_its_cause() {
    let folder = Folder::new();
    for (flags, words) in [
        ("--radius 127.0.0.1 -P x", "--secret"),
        ("--radius 127.0.0.1 --secret s --diameter 127.0.0.1 -P x", "cannot be used with"),
        ("--radius 127.0.0.1 --secret s -P x --attribute NAS-Prot=1", "NAS-Port"),
        ("--radius 127.0.0.1 --secret s -P x --attribute NAS-Port=seven", "seven"),
        ("--radius 127.0.0.1 --secret s -P x --ca missing.pem", "missing.pem"),
        ("--radius 127.0.0.1 --secret s --method tls --ca ca.pem", "--cert"),
        ("--radius 127.0.0.1 --secret s -P x --method peap --inner pap", "cannot carry PAP"),
        ("--pana 127.0.0.1 -P x --ssid campus", "--ssid"),
        ("--diameter 127.0.0.1:port -P x", "127.0.0.1:port"),
    ] {
        holds(&folder.run(&format!("panalab probe -U alice@example.net {flags}"), 2), &[words]);
    }
    holds(&folder.run("panalab load --concurrency 0", 2), &["1 or more"]);
}
