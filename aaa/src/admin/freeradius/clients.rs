//! The `client` sections of clients.conf.

use panalab_common::config::Source;
use panalab_common::config::radius::network;
use panalab_common::radius::Network;
use toml::Value;

use super::{Import, split_value};

/// The keys of a `client` block that can be left out without a word, as they change nothing that `aaa` accepts.
const HARMLESS: [&str; 3] = ["nas_type", "nastype", "limit_proxy_state"];

#[derive(Default)]
struct Client {
    line: usize,
    name: String,
    /// Each key with its value and its line.
    keys: Vec<(String, String, usize)>,
    fault: Option<(usize, &'static str)>,
}

pub(super) fn convert(source: &Source, import: &mut Import) {
    // The depth of the open sections, and the client that the outermost is.
    let (mut depth, mut client, mut listed) = (0_usize, None::<Client>, Vec::new());
    for (line, text) in (1..).zip(source.text().lines()) {
        let mut rest = text.trim_start();
        while !rest.is_empty() && !rest.starts_with('#') {
            let (head, after) = rest.split_at(rest.find(['{', '}', '=', '#']).unwrap_or(rest.len()));
            let words = Vec::from_iter(head.split_whitespace());
            rest = match (&words[..], after.chars().next()) {
                (words, Some('{')) => {
                    match (words, depth, &mut client) {
                        (["client", name], 0, _) => {
                            client = Some(Client { line, name: name.trim_matches('"').into(), ..Client::default() })
                        }
                        // The limits of TCP connections have no effect on a client over UDP.
                        (["limit"], 1, Some(_)) | (_, 2.., _) | (_, 1, None) => {}
                        _ => import.leave_out(
                            source.path(),
                            line,
                            "only the `client` sections at the top are carried over",
                        ),
                    }
                    depth += 1;
                    &after[1..]
                }
                ([], Some('}')) => {
                    depth = depth.saturating_sub(1);
                    client
                        .take_if(|_| depth == 0)
                        .into_iter()
                        .for_each(|client| client.finish(source, import, &mut listed));
                    &after[1..]
                }
                ([key], Some('=')) => match (
                    split_value(after[1..].trim_start(), &['#', '}', ',']),
                    client.as_mut().filter(|_| depth == 1),
                ) {
                    (Ok((value, rest)), Some(client))
                        if !value.starts_with('$') || after[1..].trim_start().starts_with(['"', '\'']) =>
                    {
                        client.keys.push((key.to_ascii_lowercase(), value, line));
                        rest.trim_start_matches(',')
                    }
                    (found, Some(client)) => {
                        client
                            .fault
                            .get_or_insert((line, found.err().unwrap_or("it has a value that FreeRADIUS expands")));
                        ""
                    }
                    (found, None) => {
                        (depth == 0).then(|| {
                            import.leave_out(source.path(), line, format!("`{key}` is in no `client` section"))
                        });
                        found.map_or("", |(_, rest)| rest)
                    }
                },
                (words, _) => {
                    let why = if words.first().is_some_and(|word| word.starts_with("$INCLUDE")) {
                        "import the included file too"
                    } else {
                        "this line is not understood"
                    };
                    import.leave_out(source.path(), line, why);
                    ""
                }
            }
            .trim_start();
        }
    }
    client.iter().for_each(|client| import.leave_out(source.path(), client.line, "the section is not closed"));
}

impl Client {
    fn get(&self, names: &[&str]) -> Option<&str> {
        self.keys.iter().find(|(key, ..)| names.contains(&key.as_str())).map(|(_, value, _)| value.as_str())
    }

    /// `listed` are the networks of the clients so far.
    fn finish(self, source: &Source, import: &mut Import, listed: &mut Vec<Network>) {
        let known = [
            "ipaddr",
            "ipv4addr",
            "ipv6addr",
            "netmask",
            "secret",
            "shortname",
            "proto",
            "require_message_authenticator",
        ];
        let mut address = self.get(&known[..3]).unwrap_or(&self.name).to_owned();
        if address == "*" {
            address = if self.get(&["ipv6addr"]).is_some() { "::/0" } else { "0.0.0.0/0" }.into();
        }
        address.extend(self.get(&["netmask"]).map(|length| format!("/{length}")));
        let checked = match (self.fault, self.get(&["secret"]), self.get(&["proto"]), network(&address)) {
            (Some((line, why)), ..) => Err((line, why.into())),
            (_, None | Some(""), ..) => Err((self.line, "it has no secret".into())),
            (_, _, Some("tls"), _) => {
                Err((self.line, "it uses TLS, which needs [radius.tls] and transport = \"tls\"".into()))
            }
            (_, _, Some("tcp"), _) => {
                Err((self.line, "it uses TCP, which needs `tcp_listen` and transport = \"tcp\"".into()))
            }
            (.., Err(why)) => Err((self.line, why)),
            (.., Ok(network)) if listed.contains(&network) => {
                Err((self.line, "an earlier client has its address".into()))
            }
            (_, Some(secret), _, Ok(network)) => Ok((secret, network)),
        };
        let secret = match checked {
            Ok((secret, network)) => {
                listed.push(network);
                secret
            }
            Err((line, why)) => {
                return import.leave_out(source.path(), line, format!("the client {} is left out: {why}", self.name));
            }
        };
        for (key, _, line) in self.keys.iter().filter(|(key, ..)| !known.iter().chain(&HARMLESS).any(|one| one == key))
        {
            import.leave_out(
                source.path(),
                *line,
                format!("`{key}` has no counterpart, and the client {} goes without it", self.name),
            );
        }
        let is_waived = matches!(self.get(&["require_message_authenticator"]), Some("no" | "false"));
        let name = self.get(&["shortname"]).unwrap_or(&self.name);
        let keys = [("name", name.into()), ("address", address.into()), ("secret", secret.into())];
        import.table(
            "radius.client",
            keys.into_iter().chain(is_waived.then_some(("require_message_authenticator", Value::from(false)))),
        );
    }
}
