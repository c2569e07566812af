//! The keys of `[mock.NAME]` and `[client.NAME]`. The comments here are the descriptions in the JSON Schema.

use std::num::NonZeroU64;

use panalab_common::config::diameter::Diameter;
use panalab_common::config::radius::{ClientTable, RadiusTls};
use panalab_common::config::{At, Time};
use schemars::JsonSchema;
use serde::Deserialize;
use toml::Table;

use super::fault::Alter;
use super::format::{AnyTable, Protocol, Scenario};
use super::send::Send;
use super::vocabulary;
use super::written::{Entries, Fields, Tables};

const DEFAULT_SENDER: &str = "tester";

/// A node that the scenario plays itself.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Scripted {
    /// Its name and its links, with the keys of `[diameter]` in aaa.toml.
    #[schemars(with = "Option<Diameter>")]
    pub diameter: Option<Table>,
    /// Its RADIUS addresses and secrets.
    #[schemars(with = "Option<ScriptedRadius>")]
    pub radius: Option<Table>,
    /// The Diameter application of its requests and its rules, unless they name their own.
    pub application: Option<At<ApplicationName>>,
    /// For a client: the node that gets its requests. Default: the only node that serves their protocol.
    pub to: Option<At<String>>,
    /// AVPs or attributes for every request that it sends, unless the request gives or omits them.
    #[serde(default)]
    #[schemars(with = "Fields")]
    pub avps: Entries,
    /// The values with which its rules begin each session.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub values: Entries,
    /// What tells one session from another. Default: the Session-Id; in RADIUS the Acct-Session-Id, the Calling-Station-Id or the User-Name.
    pub session: Option<At<String>>,
    /// A CSV file with headings, in which its rules look up a `row`.
    pub csv: Option<At<String>>,
    /// Its rules. The first that matches a request answers it.
    #[serde(default)]
    pub on: Vec<At<Rule>>,
}

/// Which requests get which answer.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// The kind of request: "CCR", "CCR-I", "Access-Request".
    pub message: At<String>,
    /// Only requests of this Diameter application.
    pub application: Option<At<ApplicationName>>,
    /// Only requests with these fields, in sessions with these values.
    #[serde(default)]
    #[schemars(with = "Fields")]
    pub when: Entries,
    /// Only requests for which the CSV file has a row with this cell: { imsi = "${request.User-Name}" }.
    #[schemars(with = "Option<AnyTable>")]
    pub row: Option<At<Entries>>,
    /// Only the nth of those requests, counting from 1.
    pub nth: Option<NonZeroU64>,
    /// Values to keep for the session. The reply can use them already.
    #[serde(default)]
    #[schemars(with = "AnyTable")]
    pub save: Entries,
    /// The AVPs or attributes of the answer. Default: only what every answer needs, and success.
    #[serde(default)]
    #[schemars(with = "Fields")]
    pub reply: Entries,
    /// RADIUS: the kind of answer, such as "Access-Reject". Default: the Accept, the Response or the ACK.
    pub answer: Option<At<String>>,
    /// Diameter: the flags of the answer, in place of the usual ones: "P E".
    pub flags: Option<At<String>>,
    /// AVPs or attributes that are not to be filled into the answer.
    #[serde(default)]
    pub omit: Vec<At<String>>,
    /// Passes the request to this node, and passes that node's answer back.
    pub forward: Option<At<String>>,
    /// Gives no answer.
    #[serde(default)]
    pub drop: bool,
    /// How much later the answer is sent: "200ms", "${random(10, 50)}ms".
    pub delay: Option<At<String>>,
    /// Changes the finished answer, as a fault would.
    pub alter: Option<At<Alter>>,
    /// A request, or a list of requests, to send to the client after the answer.
    #[serde(default)]
    pub send: Tables<Send>,
}

/// A Diameter application: its number, or a name such as "Gx".
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "write an application's number, or a name such as \"Gx\"")]
pub enum ApplicationName {
    Number(u32),
    Name(String),
}

/// The tables of a scripted node that say how it is linked, as the runner reads them once it has completed them.
#[derive(Deserialize)]
pub struct LinkTables {
    pub diameter: Option<At<Diameter>>,
    pub radius: Option<At<ScriptedRadius>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ScriptedRadius {
    /// The secret that it shares with each client and server that has none of its own. Default: "lab-secret".
    #[expect(dead_code, reason = "the runner copies it into the clients and the servers")]
    secret: Option<String>,
    /// Where it takes requests over UDP. For a client, those are Disconnect and CoA requests.
    pub listen: Option<At<Vec<At<String>>>>,
    /// Where it takes accounting. Default: port 1813 beside each address in `listen` that has port 1812.
    #[serde(default)]
    pub accounting_listen: Vec<At<String>>,
    /// Where it takes requests over TCP without TLS.
    #[serde(default)]
    pub tcp_listen: Vec<At<String>>,
    /// Its certificate and the CAs that it trusts, for clients that use RadSec.
    pub tls: Option<At<RadiusTls>>,
    /// Those who may send it requests. Default: anyone who has the secret.
    #[serde(default)]
    pub client: Vec<At<ClientTable>>,
    /// The servers to which it sends. Default: those that its requests name.
    #[serde(default)]
    pub server: Vec<ScriptedServer>,
    /// The first wait for an answer. Each wait is twice the one before. Default: "800ms".
    pub retransmit: Option<Time>,
    /// How many times a request is sent. Default: 3.
    pub retransmit_count: Option<At<u32>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ScriptedServer {
    /// The name of a node.
    pub address: At<String>,
    /// The shared secret.
    pub secret: Option<At<String>>,
    /// If false, its answers without EAP may lack the Message-Authenticator. Default: true.
    pub require_message_authenticator: Option<bool>,
}

impl Scenario {
    /// The table of a mock or a scripted client.
    pub fn scripted(&self, name: &str) -> Option<&Scripted> {
        self.mock.get(name).or(self.client.get(name)).map(|table| &**table)
    }

    /// The nodes to which mocks and scripted clients send RADIUS requests.
    pub fn radius_servers_of_scripts(&self) -> impl Iterator<Item = &str> {
        let sends = self.all_steps().into_iter().filter_map(|step| step.send.as_ref());
        let named = sends.filter(|send| send.protocol(true) == Protocol::Radius).filter_map(|send| {
            let client = self.client.get(self.sender_of(send))?;
            send.to.as_ref().or(client.to.as_ref()).map(|name| name.as_str()).or_else(|| self.only_aaa())
        });
        let rules = self.mock.values().flat_map(|mock| &mock.on).filter(|rule| rule.protocol() == Protocol::Radius);
        named.chain(
            rules.filter_map(|rule| Some(rule.forward.as_ref()?.as_str())).filter(|name| self.aaa.contains_key(*name)),
        )
    }

    /// The name of an `aaa` that is the only server of any kind.
    fn only_aaa(&self) -> Option<&str> {
        let servers = self.aaa.len() + self.nas.len() + self.mock.len() + self.server.len() + self.program.len();
        self.aaa.keys().next().filter(|_| servers == 1).map(String::as_str)
    }

    /// Who sends the message of a step.
    pub fn sender_of<'a>(&'a self, send: &'a Send) -> &'a str {
        let can_be_scripted = [Protocol::Diameter, Protocol::Radius].contains(&send.protocol(false));
        let only_client = self.client.keys().next().filter(|_| self.client.len() == 1 && can_be_scripted);
        send.from.as_deref().or(only_client).map_or(DEFAULT_SENDER, String::as_str)
    }
}

impl Rule {
    pub fn protocol(&self) -> Protocol {
        vocabulary::protocol_in(&self.message, true)
    }
}
