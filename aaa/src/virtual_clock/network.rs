//! Servers and one NAS, joined by links in memory. Time passes only when a test says so.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use panalab_common::Random;
use panalab_common::access::{SessionLifetimes, TerminationCause};
use panalab_common::config::Location;
use panalab_common::db::{self, Caller, Store, Value};
use panalab_common::diameter::app::eap;
use panalab_common::diameter::app::session::ClientSession;
use panalab_common::diameter::node::{self, Connection, LinkId, Node, Output};
use panalab_common::diameter::routing::{PeerRule, Route};
use panalab_common::diameter::{Command, Message, ResultCode, avp};
use panalab_common::eap::method::md5;
use panalab_common::eap::peer::{self, Peer};
use panalab_common::eap::{Packet, Type};
use panalab_common::ops::metrics::Snapshot;
use panalab_common::refusal::Reason;
use panalab_common::secret::Secret;
use panalab_common::timers::earliest;

use crate::config::AaaSetup;
use crate::dispatch::{AnswerHandler, Task};
use crate::server::{Configuration, Server};
use crate::{IdentitySource, store};

const EPOCH_MS: i64 = 1_800_000_000_000;

pub struct Network {
    pub nas: Node<()>,
    /// The answers that the NAS has got.
    pub answers: VecDeque<Message>,
    /// The time of each ASR that the NAS has got.
    pub aborts: Vec<Duration>,
    start: Instant,
    now: Instant,
    folder: tempfile::TempDir,
    servers: Vec<Running>,
}

struct Running {
    node: Node<AnswerHandler>,
    server: Server,
    /// The NAS's end of the link, and the server's end.
    link: Option<(LinkId, LinkId)>,
}

/// One session of the NAS.
pub struct Login {
    pub id: String,
    pub user: String,
    pub client: ClientSession,
    peer: Peer,
}

impl Network {
    /// Starts the servers `aaa0.example.net`, `aaa1.example.net` and so on, on one store. `tables` go in each one's file.
    pub fn new(count: usize, tables: &str, source: Option<Arc<dyn IdentitySource>>) -> Self {
        let (now, folder) = (Instant::now(), tempfile::tempdir().expect("a folder"));
        db::set_virtual_clock(EPOCH_MS);
        let start = |host: &String| {
            let (file, own) = (folder.path().join("aaa.toml"), format!("host = '{host}', realm = 'example.net'"));
            std::fs::write(&file, format!("diameter = {{ {own}, peer = [{{ host = '*' }}] }}\n{tables}"))
                .expect("a file");
            let setup = AaaSetup::load(&file, &None).expect("a valid file");
            let mut node = Node::new(now, setup.diameter.node.clone(), 1, Random::seeded(1));
            let store = Store::without_thread(setup.store.location.clone(), store::SCHEMA, None);
            let (stored, observer) = Default::default();
            let server = Server::new(
                now,
                &mut node,
                store,
                Configuration { setup, stored, identity_source: source.clone(), observer },
            );
            Running { node, server, link: None }
        };
        let hosts = Vec::from_iter((0..count).map(|number| format!("aaa{number}.example.net")));
        let servers = hosts.iter().map(start).collect();
        let (answers, aborts) = Default::default();
        let mut network = Self { nas: nas(now, &hosts, 1), answers, aborts, start: now, now, folder, servers };
        network.wait(Duration::from_millis(100));
        network
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    /// Jumps from deadline to deadline until this much time has passed.
    pub fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            while self.exchange() {}
            if self.now == end {
                return;
            }
            let of_servers = self.servers.iter().flat_map(|one| [one.node.deadline(), one.server.deadline()]);
            self.now = earliest(of_servers.chain([self.nas.deadline(), Some(end)])).unwrap_or(end).max(self.now);
            db::set_virtual_clock(EPOCH_MS + self.elapsed().as_millis() as i64);
            self.nas.expire(self.now);
            for Running { node, server, .. } in &mut self.servers {
                node.expire(self.now);
                server.expire(self.now, node);
            }
        }
    }

    /// Kills the first server that still runs.
    pub fn kill_server(&mut self) {
        if let Some((link, _)) = self.servers.remove(0).link {
            self.nas.closed(self.now, link, Reason::PeerUnreachable.because("killed"));
        }
    }

    /// Kills the NAS, and starts it again without its sessions after `outage`.
    pub fn restart_nas(&mut self, outage: Duration) {
        for Running { node, link, .. } in &mut self.servers {
            link.take()
                .into_iter()
                .for_each(|(_, link)| node.closed(self.now, link, Reason::PeerUnreachable.because("killed")));
        }
        self.nas = nas(self.now, &[], 1);
        self.wait(outage);
        self.nas = nas(self.now, &Vec::from_iter(self.servers.iter().map(|one| one.node.settings().host.clone())), 2);
    }

    /// A gauge of the first server that still runs.
    pub fn gauge(&self, name: &str) -> usize {
        let mut snapshot = Snapshot { gauges: Vec::new(), counters: Vec::new() };
        self.servers[0].server.measure(&mut snapshot);
        snapshot.gauges.iter().find(|gauge| gauge.0 == name).expect("a gauge").2
    }

    /// Runs a statement on the store, and returns the first number in its result.
    pub fn sql(&self, sql: &str) -> Option<i64> {
        let mut database =
            store::open(&Location::Sqlite(self.folder.path().join("aaa.db")), Caller::Command).expect("a store");
        database.query(sql, &[]).expect("valid SQL").iter().flatten().find_map(Value::number)
    }

    /// Sends the DER with the user's identity.
    pub fn begin_login(&mut self, user: &str, password: &str) -> Login {
        let peer = Peer::new(user, Box::new(md5::Peer::new(Secret::new(password.as_bytes()))));
        let (id, client) = (format!("nas.example.org;{user}"), ClientSession::to("example.net"));
        let mut login = Login { id, user: user.into(), client, peer };
        self.respond(&mut login, &Packet::Request { id: 1, kind: Type::IDENTITY, data: &[] }.to_bytes());
        login
    }

    /// Answers the server's challenges. `None` if the server has not answered yet.
    pub fn continue_login(&mut self, login: &mut Login) -> Option<ResultCode> {
        loop {
            self.wait(Duration::ZERO);
            let position = self.answers.iter().position(|answer| answer.text(avp::SESSION_ID) == Some(&login.id))?;
            let answer = self.answers.remove(position)?;
            if answer.result() != Some(ResultCode::MULTI_ROUND_AUTH) {
                login.client.grant(&answer, &SessionLifetimes::read(&answer));
                return answer.result();
            }
            self.respond(login, answer.data(avp::EAP_PAYLOAD)?);
        }
    }

    pub fn log_in(&mut self, user: &str, password: &str) -> (Login, Option<ResultCode>) {
        let mut login = self.begin_login(user, password);
        let result = self.continue_login(&mut login);
        (login, result)
    }

    /// Sends an STR for a session that has lasted this long.
    pub fn log_out(&mut self, mut login: Login, duration: Duration) -> Option<ResultCode> {
        let request =
            login.client.termination(&self.nas, &login.id, &login.user, (TerminationCause::LOGOUT, duration))?;
        self.nas.send(self.now, (), request, None);
        self.continue_login(&mut login)
    }

    fn respond(&mut self, login: &mut Login, packet: &[u8]) {
        let peer::Reply::Response(response) = login.peer.receive(packet) else { panic!("the peer does not answer") };
        self.nas.send(self.now, (), eap::request(&self.nas, &login.client, &login.id, &login.user, &response), None);
    }

    /// Delivers what is waiting, and returns whether anything was.
    fn exchange(&mut self) -> bool {
        let (now, mut was_busy) = (self.now, false);
        while let Some(output) = self.nas.poll() {
            self.take_from_nas(output);
            was_busy = true;
        }
        for Running { node, server, link } in &mut self.servers {
            server.flush(now, node);
            let scheduler = server.scheduler();
            scheduler.tasks.extend(scheduler.workers.try_results().into_iter().flatten().map(Task::Callback));
            let done = scheduler.store.run_waiting_jobs();
            was_busy |= done.is_some() || !scheduler.tasks.is_empty();
            done.into_iter().for_each(|done| done.finish(&mut scheduler.tasks, now));
            while let Some(output) = node.poll() {
                match (output, *link) {
                    (Output::Event(event), _) => server.receive(now, node, event),
                    (Output::Send(_, message), Some((link, _))) => self.nas.receive(now, link, message.bytes().clone()),
                    _ => {}
                }
                was_busy = true;
            }
        }
        was_busy
    }

    fn take_from_nas(&mut self, output: Output<()>) {
        let address = ([192, 0, 2, 1], 3868).into();
        let connection = Connection::new(address, address);
        match output {
            Output::Dial { link, host, .. } => {
                match self.servers.iter_mut().find(|one| *one.node.settings().host == *host) {
                    Some(one) => {
                        one.link = Some((link, one.node.accepted(self.now, connection.clone())));
                        self.nas.connected(link, connection);
                    }
                    None => self.nas.closed(self.now, link, Reason::PeerUnreachable.because("killed")),
                }
            }
            Output::Send(link, message) => {
                for Running { node, link: ends, .. } in &mut self.servers {
                    ends.iter()
                        .filter(|ends| ends.0 == link)
                        .for_each(|ends| node.receive(self.now, ends.1, message.bytes().clone()));
                }
            }
            Output::Event(node::Event::Answer((), answer)) => {
                self.answers.push_back(answer.expect("an answer").message)
            }
            Output::Event(node::Event::Request(request)) => {
                assert_eq!(request.message.header.command, Command::ABORT_SESSION);
                self.aborts.push(self.elapsed());
                let answer = self.nas.answer(&request, ResultCode::SUCCESS);
                self.nas.reply(request, answer);
            }
            _ => {}
        }
    }
}

/// A NAS that prefers the first of these servers.
fn nas(now: Instant, servers: &[String], state_id: u32) -> Node<()> {
    let mut settings = node::Settings::new("nas.example.org", "example.org");
    for (priority, host) in (1..).zip(servers) {
        let mut rule = PeerRule::new(host);
        (rule.connect, rule.priority) = (Some(host.clone()), priority);
        settings.peers.push(rule);
    }
    settings.routes.push(Route::new("example.net", servers));
    Node::new(now, settings, state_id, Random::seeded(state_id.into()))
}
