//! The user's equipment: the flags that describe it, the tables that stand for it, and which checks it can take.

use std::net::SocketAddr;
use std::path::PathBuf;

use panalab_common::access::{LoginMethod, NonEapMethod};
use panalab_common::config::{Time, resolve_with_port};
use panalab_common::diameter::routing::Transport;
use panalab_common::eap::Type;
use panalab_common::ops::cli::Failure;
use panalab_common::ops::login_flags::Login;
use panalab_common::{nai, radius};
use toml::{Table, Value, toml};

use super::setup::{self, escaped, lay_over, set_value};
use crate::lab::keys::{get, get_mut, put};
use crate::probe;
use crate::scenario::check::{Check, Need, Suite};

const COA_PORT: u16 = 3799;

#[derive(clap::Args)]
#[command(next_help_heading = "More about the equipment")]
pub struct EquipmentFlags {
    /// How long the equipment must be silent before that counts as no answer [default: 2s]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| text.parse::<Time>().map(|_| text.to_owned()).map_err(|error| error.to_string()))]
    answer_time: Option<String>,
    /// Where the RADIUS server takes accounting [default: port 1813 if --radius has 1812, else the same port]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = |text: &str| resolve_with_port(text, radius::ACCOUNTING_PORT))]
    accounting: Option<SocketAddr>,
    /// The folder from `panalab certs` or `panalab init` whose CA the equipment trusts [default: that of --ca, if it is one]
    #[arg(long, value_name = "DIR")]
    certs: Option<PathBuf>,
    /// Where the switch takes Disconnect and CoA requests [default port: 3799]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = |text: &str| resolve_with_port(text, COA_PORT))]
    coa: Option<SocketAddr>,
    /// An Ethernet interface behind the switch, at which the port's traffic arrives once the port is open
    #[arg(long, value_name = "NAME")]
    uplink: Option<String>,
    /// The command that makes the supplicant or the PANA client log in once [default: ask a person to do that]
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<String>,
}

pub struct Equipment {
    pub suite: Suite,
    /// The folder of test certificates whose CA it trusts.
    pub certificates: Option<PathBuf>,
    /// A Diameter server accepts Origin-Hosts other than the one that we were given.
    pub takes_any_host: bool,
    /// The command has ended with status 0 after a good login.
    pub reports_access: bool,
    /// A Diameter server is reached over SCTP.
    pub needs_sctp: bool,
    method: LoginMethod,
    has_coa: bool,
    has_uplink: bool,
    tables: Table,
}

/// Refuses the flags that do not fit the suite.
pub fn check_flags(suite: Suite, flags: &probe::Flags, more: &EquipmentFlags) -> Result<(), Failure> {
    let (target, name) = (&flags.target, suite.name());
    let radius = target.radius.target(flags.login.tls_files())?;
    if radius.as_ref().is_some_and(|radius| radius.server.transport != radius::Transport::Udp) {
        return Err(Failure::usage(
            "the suites speak RADIUS over UDP only, since most of their checks are about datagrams",
        ));
    }
    let given = [radius.is_some(), target.diameter.is_some(), target.pana.is_some(), target.interface.is_some()];
    let wanted = match (suite, given) {
        (Suite::RadiusServer | Suite::Supplicant, [true, false, false, false])
        | (Suite::DiameterServer, [false, true, false, false])
        | (Suite::PanaAgent | Suite::PanaClient, [false, false, true, false])
        | (Suite::Supplicant, [false, false, false, true])
        | (Suite::Authenticator, [true, false, false, true]) => None,
        (Suite::RadiusServer, _) => Some("--radius HOST[:PORT] and --secret"),
        (Suite::DiameterServer, _) => Some("--diameter HOST[:PORT]"),
        (Suite::PanaAgent, _) => Some("--pana HOST[:PORT]"),
        (Suite::PanaClient, _) => Some("--pana with the address at which we are to listen"),
        (Suite::Supplicant, _) => {
            Some("either --interface, or --secret and --radius with the address at which we are to listen")
        }
        (Suite::Authenticator, _) => {
            Some("--interface, and also --secret and --radius with the address at which we are to listen")
        }
    };
    if let Some(wanted) = wanted {
        return Err(Failure::usage(format!("the suite {name} needs {wanted}, and no other target")));
    } else if flags.login.identity.is_empty() && suite != Suite::Authenticator {
        return Err(Failure::usage(format!("the suite {name} needs a login: -U NAME, with -P PASSWORD or --cert")));
    }
    let is_aaa = matches!(suite, Suite::RadiusServer | Suite::DiameterServer);
    let unused = [
        (flags.request.first_given().unwrap_or_default(), flags.request.first_given().is_some() && !is_aaa),
        ("--dictionary; give a vendor's attribute as Vendor-Specific=0x…", !flags.request.dictionary.is_empty()),
        (target.diameter_flags.gateway_flag().unwrap_or_default(), target.diameter_flags.gateway_flag().is_some()),
        ("--sctp", target.diameter_flags.first_given().is_some() && suite != Suite::DiameterServer),
        ("--accounting", more.accounting.is_some() && suite != Suite::RadiusServer),
        ("--coa", more.coa.is_some() && suite != Suite::Authenticator),
        ("--uplink", more.uplink.is_some() && suite != Suite::Authenticator),
        ("a command", !more.command.is_empty() && !matches!(suite, Suite::Supplicant | Suite::PanaClient)),
    ];
    let unused = unused.into_iter().find(|(_, is_unused)| *is_unused);
    unused.map_or(Ok(()), |(flag, _)| Err(Failure::usage(format!("the suite {name} has no use for {flag}"))))
}

impl Equipment {
    /// `login` is absent only for a switch, on both sides of which we are.
    pub fn new(
        suite: Suite,
        flags: &probe::Flags,
        more: &EquipmentFlags,
        login: Option<&Login>,
    ) -> Result<Self, Failure> {
        let method = login.map_or(LoginMethod::Eap(Type::PEAP), |login| login.credential.method());
        if method.eap().is_none() && suite != Suite::RadiusServer {
            return Err(Failure::usage(format!("the suite {} needs an EAP method", suite.name())));
        }
        let mut tables = setup::part(suite, "shared");
        lay_over(&mut tables, &setup::part(suite, "equipment"));
        setup::set_method(&mut tables, method);
        if let Some(time) = &more.answer_time {
            set_value(&mut tables, "answer_time", time.as_str());
        }
        let (certificates, has_coa, has_uplink) =
            (more.certificates(suite, flags, method)?, more.coa.is_some(), more.uplink.is_some());
        let mut equipment = Self {
            suite,
            certificates,
            takes_any_host: false,
            reports_access: false,
            needs_sctp: flags.target.diameter_flags.transport() == Transport::Sctp,
            method,
            has_coa,
            has_uplink,
            tables,
        };
        login.into_iter().for_each(|login| equipment.add_login(flags.login.client_keys(login)));
        equipment.add_target(flags, more)?;
        Ok(equipment)
    }

    fn put(&mut self, path: &str, value: impl Into<Value>) {
        put(&mut self.tables, path, escaped(value));
    }

    fn add_login(&mut self, client: Table) {
        let key = |name| client.get(name).cloned();
        key("identity").into_iter().for_each(|name| set_value(&mut self.tables, "user", escaped(name)));
        if self.suite.has_server_as_target() {
            return self.put("pac.user", client);
        }
        let password = key("password").filter(|password| password.as_str() != Some(""));
        password.into_iter().for_each(|password| set_value(&mut self.tables, "password", escaped(password)));
    }

    fn add_target(&mut self, flags: &probe::Flags, more: &EquipmentFlags) -> Result<(), Failure> {
        let target = &flags.target;
        let radius = target.radius.target(flags.login.tls_files())?.map(|radius| radius.server.address);
        let (address, secret) =
            (radius.or(target.diameter).or(target.pana).map(|address| address.to_string()), target.radius.secret());
        if self.suite.has_server_as_target() {
            self.put("server.target.address", address.unwrap_or_default());
            more.accounting
                .into_iter()
                .for_each(|address| self.put("server.target.accounting_address", address.to_string()));
            nai::realm(&flags.login.identity).into_iter().for_each(|realm| self.put("server.target.realm", realm));
            secret.into_iter().for_each(|secret| self.put("tester.secret", secret));
            self.add_request(flags);
            return Ok(());
        }
        match (address, secret) {
            (Some(address), Some(secret)) => {
                let anyone = if radius.is_some_and(|address| address.is_ipv6()) { "::/0" } else { "0.0.0.0/0" };
                let client = Table::from_iter([
                    ("address".to_owned(), anyone.into()),
                    ("secret".to_owned(), secret.as_str().into()),
                ]);
                self.put("aaa.server.radius.listen", vec![address]);
                self.put("aaa.server.radius.client", vec![client]);
                self.put("tester.secret", secret);
            }
            (Some(address), None) => self.put("nas.agent.pana.listen", vec![address]),
            _ => lay_over(&mut self.tables, &setup::part(self.suite, "on_a_wire")),
        }
        target.interface.iter().for_each(|name| self.put("program.target.interface", name.as_str()));
        more.uplink.iter().for_each(|name| self.put("program.target.uplink", name.as_str()));
        if let Some(address) = more.coa.map(|address| address.to_string()) {
            self.put("server.coa", toml! { address = address protocol = "radius" });
        }
        if !more.command.is_empty() {
            self.put("program.target.command", more.command.clone());
        }
        Ok(())
    }

    fn add_request(&mut self, flags: &probe::Flags) {
        for (name, value) in flags.request.given() {
            let digits = value.strip_prefix("0x").filter(|digits| hex::decode(digits).is_ok());
            let value = digits.map_or_else(|| value.as_str().into(), |digits| Value::Table(toml! { hex = digits }));
            if let Some(Value::Table(usual)) = get_mut(&mut self.tables, "tester.avps") {
                usual.retain(|other, _| !other.eq_ignore_ascii_case(&name));
                usual.insert(name, escaped(value));
            }
        }
        flags.request.host.iter().for_each(|host| set_value(&mut self.tables, "host", escaped(host.as_str())));
    }

    /// Whether a person must make the client log in for each check.
    pub fn needs_person(&self) -> bool {
        get(&self.tables, "program.target.prompt").is_some() && get(&self.tables, "program.target.command").is_none()
    }

    /// The tables for the check with this number.
    pub fn tables(&self, check: &Check, number: usize) -> Table {
        let mut tables = self.tables.clone();
        if self.takes_any_host {
            set_value(&mut tables, "host", host(number));
        }
        lay_over(&mut tables, &check.setup);
        tables
    }

    /// Why a check cannot run, if it lacks something.
    pub fn lack(&self, check: &Check) -> Option<&'static str> {
        let eap = self.method.eap();
        let lack = |need: &Need| {
            let (is_met, lack) = match need {
                Need::Eap => (eap.is_some(), "it needs a login with EAP"),
                Need::Keys => (eap.is_some_and(|kind| kind != Type::MD5), "it needs an EAP method that makes keys"),
                Need::Tls => (eap.is_some_and(Type::uses_tls), "it needs a login with EAP-TLS, TTLS or PEAP"),
                Need::EapTls => (eap == Some(Type::TLS), "it needs a login with EAP-TLS"),
                Need::Tunnel => (matches!(eap, Some(Type::TTLS | Type::PEAP)), "it needs a login with TTLS or PEAP"),
                Need::Peap => (eap == Some(Type::PEAP), "it needs a login with PEAP"),
                Need::Md5 => (eap == Some(Type::MD5), "it needs a login with --method md5"),
                Need::Pap => (self.method.non_eap() == Some(NonEapMethod::Pap), "it needs a login with --method pap"),
                Need::Certificates => {
                    (self.certificates.is_some(), "it needs --certs, and a target that trusts the CA in that folder")
                }
                Need::OwnHost => (
                    self.takes_any_host || self.suite != Suite::DiameterServer,
                    "it needs a server that accepts any host in example.org, and no --host",
                ),
                Need::Command => (self.reports_access, "it needs a command that ends with status 0 once it has access"),
                Need::Coa => (self.has_coa, "it needs --coa"),
                Need::Uplink => (self.has_uplink, "it needs --uplink"),
            };
            (!is_met).then_some(lack)
        };
        check.needs.iter().find_map(lack)
    }
}

impl EquipmentFlags {
    fn certificates(
        &self,
        suite: Suite,
        flags: &probe::Flags,
        method: LoginMethod,
    ) -> Result<Option<PathBuf>, Failure> {
        let is_ours = |folder: &PathBuf| folder.join("bob-expired.pem").is_file();
        let beside_ca =
            flags.login.ca.as_deref().and_then(|ca| Some(std::path::absolute(ca).ok()?.parent()?.to_owned()));
        let shows_certificate =
            matches!(suite, Suite::Supplicant | Suite::PanaClient) && method.eap().is_some_and(Type::uses_tls);
        match (&self.certs, beside_ca.filter(is_ours)) {
            (Some(folder), _) if is_ours(folder) => Ok(std::path::absolute(folder).ok()),
            (Some(folder), _) => {
                Err(Failure::usage(format!("{} is no folder that `panalab certs` has made", folder.display())))
            }
            (None, None) if shows_certificate => Err(Failure::usage(
                "our server needs a certificate that the client trusts: run `panalab certs DIR`, make the client trust DIR/ca.pem \
                 and the name aaa.example.net, and add --certs DIR",
            )),
            (None, folder) => Ok(folder),
        }
    }
}

/// An Origin-Host for one check alone. A Diameter server takes only one link from each host.
pub fn host(number: usize) -> String {
    format!("probe{number}.example.org")
}
