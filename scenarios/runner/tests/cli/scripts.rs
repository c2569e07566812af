//! Mocks, scripted clients and loads of steps: the mistakes that are refused, and the ways in which they fail.

use nix::sys::signal::Signal;

use crate::folder::{Folder, holds};

/// Four lines.
const NODES: &str = "[mock.ocs]\non = [{ message = \"CCR\" }]\n[client.pgw]\n[[step]]\n";

fn example(folder: &Folder, name: &str) {
    let path = format!("{}/../scripted/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    folder.write(&format!("{name}.toml"), std::fs::read(path).expect("the example is there"));
}

#[test]
fn a_mistake_in_a_script_is_refused_at_its_line() {
    let step = |keys: &str| format!("{NODES}{keys}");
    let rule = |keys: &str| format!("[client.pgw]\n[[step]]\nsend.message = \"CCR-E\"\n[[mock.ocs.on]]\n{keys}");
    let load = |member: &str| step(&format!("steps = [{{ send.message = \"CCR-E\" }}, {member}]\nload.count = 1"));
    let folder = Folder::new();
    for (text, words) in [
        (step(r#"send = { message = "CCR-I", avps.User-Name = "${usr}" }"#), "unknown variable `usr`"),
        (
            step(
                r#"send = { message = "CCR-I", avps.User-Name = "${later}" }
            [[step]]
            send.message = "CCR-T"
            save.later = 1"#,
            ),
            "unknown variable `later`",
        ),
        (step(r#"send = { message = "CCR-I", avps.RAT-Type = "EUTRN" }"#), "did you mean `EUTRAN`?"),
        (step(r#"send = { message = "CCR-I", avps.CC-Time = "${run - 2}" }"#), "does not fit its type"),
        (step(r#"send = { message = "CCR-I", application = "Gz" }"#), "unknown application `Gz`"),
        (step(r#"send = { message = "Access-Request" }"#), "does not say where it goes"),
        (step(r#"send = { message = "Access-Request", to = "ocs" }"#), "ocs does not serve RADIUS"),
        (step(r#"send = { message = "CER" }"#), "only the requests of an application"),
        (step(r#"send = { message = "CCR-I", after = "1s" }"#), "is for the `send` of a rule"),
        (step("until.Result-Code = \"fine\"\nsend.message = \"CCR-U\""), "can never have this value"),
        (step("save.now = 1\nsend.message = \"CCR-U\""), "has a meaning already"),
        (step(r#"receive = "RRA""#), "unknown message `RRA`"),
        (load(r#"{ stop = "ocs" }"#), "a load can hold only"),
        (load(r#"{ sleep = "1s", expect.log.ocs = "up" }"#), "sees only its own request"),
        (rule(r#"message = "CCA""#), "is not a request"),
        (rule(r#"message = "DWR""#), "answers this request itself"),
        (rule("when.CC-Reqest-Type = 1\nmessage = \"CCR\""), "did you mean `CC-Request-Type`?"),
        (rule("reply.Class = \"${row.plan}\"\nmessage = \"CCR\""), "only a rule that has a `row`"),
        (rule("reply.Class = \"a\"\ndrop = true\nmessage = \"CCR\""), "gives no answer"),
        (rule("delay = \"${random(1, 5)}\"\nmessage = \"CCR\""), "is not a duration"),
        (rule("forward = \"osc\"\nmessage = \"CCR\""), "unknown node `osc`"),
        (
            format!("{}\n[[mock.ocs.on]]\nmessage = \"CCR-I\"", "[[mock.ocs.on]]\nmessage = \"CCR\"\n"),
            "the rule in line 2 answers all",
        ),
        ("\n\n\n[mock.ocs]\ndiameter.lissen = []".into(), "did you mean `listen`?"),
    ] {
        folder.write("bad.toml", &text);
        holds(&folder.run("panalab run bad.toml", 2), &["bad.toml:5: ", words]);
    }
}

#[test]
fn a_request_that_no_rule_matches_is_reported_without_its_password() {
    let folder = Folder::new();
    let rules = r#"[{ message = "Access-Request", row.name = "${request.User-Name}", when."row.word" = "${request.User-Password}" }]"#;
    let send = r#"{ message = "Access-Request", avps = { User-Name = "eve", User-Password = "mistyped" } }"#;
    folder.write("words.csv", "name,word\neve,stored\n");
    folder.write("pap.toml", format!("mock.a = {{ csv = \"words.csv\", on = {rules} }}\nclient.b = {{}}\nstep = [{{ send = {send}, expect.result = \"rejected\" }}]"));
    let text = folder.run("panalab run pap.toml", 0);
    holds(&text, &["no rule matches the Access-Request of eve: the rule in line 1 wants another row.word"]);
    assert!(!text.contains("mistyped") && !text.contains("stored"), "{text}");
}

#[test]
fn a_bad_row_is_refused_before_anything_is_sent() {
    let folder = Folder::new();
    folder.write(
        "rows.toml",
        format!(
            "csv = \"rows.csv\"\n{NODES}send = {{ message = \"CCR-I\", avps.Framed-IP-Address = \"${{row.address}}\" }}"
        ),
    );
    for (rows, words) in [
        ("address\n10.0.0.1\n10.0.0.256\n", "rows.toml:6: with the row at rows.csv:3, the value of Framed-IP-Address"),
        ("name,address\na,10.0.0.1\nb,\n", "rows.csv:3, `row.address` is empty"),
        ("name,adress\na,10.0.0.1\n", "has no column `address`"),
        ("address\n", "has no row below its headings"),
    ] {
        folder.write("rows.csv", rows);
        ["run", "load"]
            .iter()
            .for_each(|command| holds(&folder.run(&format!("panalab {command} rows.toml"), 2), &[words]));
    }
}

#[test]
fn a_step_that_fails_says_why() {
    let folder = Folder::new();
    for (keys, words) in [
        (r#"send.message = "STR""#, "no rule matches the STR"),
        (
            "send.message = \"CCR-U\"\nuntil.Final-Unit-Indication = true\nrepeat = 3",
            "Final-Unit-Indication still differs after 3 rounds",
        ),
        ("send.message = \"CCR-I\"\nsave.class = \"${answer.Class}\"", "bad.toml:6: `answer.Class` has no value here"),
        ("receive = \"RAR\"\ntimeout = \"50ms\"", "no RAR came in 50ms"),
        (r#"send = { from = "ocs", message = "RAR" }"#, "no client has sent ocs a Diameter request"),
    ] {
        folder.write("bad.toml", format!("{NODES}{keys}"));
        holds(&folder.run("panalab run bad.toml", 1), &[words]);
    }
}

#[test]
fn the_steps_of_a_scenario_run_as_a_load_with_its_thresholds_and_its_plots() {
    let folder = Folder::new();
    ["gx", "gy", "s6a", "rx", "radius-accounting"].iter().for_each(|name| example(&folder, name));
    for (name, command, count) in [
        ("gx", "CCR-T", 50),
        ("gy", "CCR-U", 100),
        ("s6a", "AIR", 100),
        ("rx", "STR", 50),
        ("radius-accounting", "Accounting-Request", 200),
    ] {
        let summary = folder.rows(&format!("panalab load {name}.toml -n 50 -c 20 --json"), 0).remove(0);
        assert_eq!(
            (&summary["succeeded"], &summary["commands"][command]["count"]),
            (&50.into(), &count.into()),
            "{summary}"
        );
    }
    holds(
        &folder.run("panalab load gy.toml -n 20 --min-rate 900000000 --report report", 1),
        &["missed", "--min-rate", "CCR-U      40 sent: 40 × 2001"],
    );
    holds(&folder.read("report/index.html"), &["Rate, a second", "Latency, ms", "<polyline class=second"]);
}

#[test]
fn a_load_at_a_server_that_is_down_says_so() {
    let folder = Folder::new();
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    folder.write(
        "down.toml",
        format!("server.ocs.address = \"{closed}\"\nclient.pgw = {{}}\nstep = [{{ send.message = \"CCR-E\" }}]"),
    );
    holds(
        &folder.run("panalab load down.toml -n 3", 3),
        &["3 peer-unreachable", &format!("cannot connect to {closed}")],
    );
    holds(&folder.run("panalab run down.toml", 1), &[&format!("cannot connect to {closed}")]);
}

#[test]
fn a_capture_becomes_a_client_and_a_mock_without_its_keys() {
    let folder = Folder::new();
    for name in ["gx", "gy", "s6a", "rx", "sh", "radius-accounting"] {
        example(&folder, name);
        folder.run(&format!("panalab run {name}.toml --secrets --report {name}"), 0);
        let (script, listing) = (
            format!("panalab script {name}/capture.pcapng"),
            format!("panalab decode -v --secrets {name}/capture.pcapng"),
        );
        let text = folder.run(&script, 0);
        folder.write("both.toml", &text);
        let [own, replayed] = [name, "both"].map(|file| {
            folder.run(&format!("panalab run {file}.toml --report again"), 0);
            let messages = folder.rows("panalab decode --json again/capture.pcapng", 0);
            let mut labels = Vec::from_iter(messages.iter().map(|message| message["label"].to_string()));
            labels.sort();
            labels
        });
        assert_eq!(own, replayed, "{text}");
        let listing = folder.run(&listing, 0);
        let keys = listing
            .lines()
            .filter(|line| line.contains("KASME"))
            .filter_map(|line| line.split_whitespace().find(|word| word.len() == 64));
        assert_eq!(keys.filter(|key| !text.contains(key)).count(), usize::from(name == "s6a"));
        assert!(!text.contains("wonderland"));
    }
    folder.write(
        "mock.toml",
        folder.run("panalab script gx/capture.pcapng --as mock", 0).replace(", listen = [\"127.0.0.1:3868\"]", ""),
    );
    let mut mock = folder.start("panalab serve mock.toml");
    let client = folder.run("panalab script gx/capture.pcapng --as client", 0);
    holds(&client, &["imsi = \"001010000000001\"", "Subscription-Id-Data = \"${imsi}\""]);
    folder.write("client.toml", client.replace("127.0.0.1:3868", &mock.after("listening for diameter on ")));
    folder.run("panalab load client.toml -n 5", 0);
    mock.after("RAA 2001");
    assert_eq!(mock.stop(Signal::SIGINT), Some(0));
}

#[test]
fn a_load_counts_the_requests_of_rules_and_a_flow_can_check_them() {
    let folder = Folder::new();
    let scenario = r#"
        mock.pcrf.on = [{ message = "CCR-I", send.message = "RAR" }, { message = "CCR-U", reply.Result-Code = 2001 }]
        client.pgw.on = [{ message = "RAR", send.message = "CCR-U" }]
        step = [{ send.message = "CCR-I" }, { receive = "CCR-U", expect.messages = [{ is = "CCA-U 2001" }] }]"#;
    folder.write("rar.toml", scenario);
    holds(
        &folder.run("panalab load rar.toml -n 5", 0),
        &["RAR        5 sent: 5 × 2001", "CCR-U      5 sent: 5 × 2001"],
    );
    folder.edit("rar.toml", "Result-Code = 2001", "Result-Code = 5012");
    holds(&folder.run("panalab load rar.toml -n 5", 1), &["0 of 5 flows", "5 × 5012"]);
}

#[test]
fn a_step_does_not_pass_by_an_oversight() {
    let folder = Folder::new();
    let refusing = "mock.ocs.on = [{ message = \"CCR\", reply.Result-Code = 5030 }]";
    let copying = "mock.ocs.on = [{ message = \"CCR\", reply.Session-Timeout = \"${request.Class}\" }]";
    for (mock, step, status, words) in [
        (refusing, "expect.messages = [{ is = \"CCR\" }]", 1, "the result differs"),
        (
            refusing,
            "expect.messages = [{ is = \"CCA\", has.Result-Code.not = \"SUCESS\" }]",
            2,
            "can never have this value",
        ),
        (refusing, "until.Result-Code = 5030\nexpect.within = \"9s\"", 0, "1 passed"),
        (
            copying,
            "send.avps.Class = \"86400\"\nexpect.result = \"success\"",
            1,
            "Session-Timeout does not fit its type",
        ),
        (copying, "send.avps.Visited-PLMN-Id = \"001-01\"", 2, "Visited-PLMN-Id does not fit its type"),
    ] {
        folder.write("step.toml", format!("{mock}\nclient.pgw = {{}}\n[[step]]\nsend.message = \"CCR-I\"\n{step}"));
        holds(&folder.run("panalab run step.toml", status), &[words]);
    }
}
