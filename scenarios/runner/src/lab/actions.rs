//! What each kind of step does to the nodes.

use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;
use panalab_common::config::At;
use panalab_common::explain::{Secrets, printable};
use serde_json::Value;
use tokio::process::Command;

use super::journal::Record;
use super::process::{self, Process};
use super::topology::{Edge, Kind, Node, RADIUS_SECRET, sender_host};
use super::{Lab, keys};
use crate::check::Done;
use crate::scenario::Action;
use crate::scenario::expect::Outcome;
use crate::scenario::format::{Program, Protocol, Step};
use crate::scenario::load::Load;
use crate::script::CompiledStep;

/// How a client's attempt can end.
const OUTCOMES: [&str; 4] = ["authenticated", "rejected", "timeout", "exited"];

type Acted<T = ()> = Result<T, String>;

impl Lab<'_> {
    pub async fn act(&mut self, action: &Action<'_>, step: &Step, compiled: &CompiledStep) -> Acted<Done> {
        let (names, since) = (action.nodes().0, SystemTime::now());
        let mut done = Done { nodes: names.to_vec(), ..Done::default() };
        let exit = step.expect.as_ref().and_then(|expect| expect.exit.as_ref());
        match action {
            Action::Start(_) => self.start(names, exit).await?,
            Action::Stop(_) | Action::Logout(_) => self.end(names, Signal::SIGTERM).await?,
            Action::Kill(_) => self.end(names, Signal::SIGKILL).await?,
            Action::Reload(name) => done.outcomes.push(self.reload(name, step).await?),
            Action::Authenticate(_) => done.outcomes = self.authenticate(names).await?,
            Action::Load(load) => done.outcomes.push(self.load(names, load).await?),
            Action::Flows(load, members) => return self.run_flows(load, step, (members, &compiled.members)).await,
            Action::Ping(_) | Action::Reauthenticate(_) => {
                let word = if matches!(action, Action::Ping(_)) { "ping" } else { "reauth" };
                for name in names {
                    self.running(name)?;
                    let answered = self.command(name, &[word.into()]).await?.exit == Some(0);
                    let ending = if answered && word == "ping" {
                        None
                    } else {
                        Some(self.network.journal.take(name, &OUTCOMES, since).await)
                    };
                    done.outcomes.push(ending.map_or(Outcome::Success, |ending| outcome(&ending)));
                }
            }
            Action::Probe(_) => {
                for edge in names.iter().filter_map(|name| self.topology.gate_of(name)) {
                    let host = self.hub.address(self.topology.place(&edge.from));
                    let passes = self.hub.probe(&edge.to, host, self.network.source(&edge)).await?;
                    done.outcomes.push(if passes { Outcome::Success } else { Outcome::Rejected });
                }
            }
            Action::Move(name) => self.network.with(|state| {
                state.associations.iter().filter(|one| one.way.from == ***name).for_each(|one| one.relocate())
            }),
            Action::Command(_) => {
                let words =
                    compiled.command.iter().map(|word| Ok(word.evaluate(self.flow.scope())?.text().into_owned()));
                let words = words.collect::<Result<Vec<_>, _>>().map_err(|mistake| self.blame(mistake))?;
                return self.command(&names[0], &words).await;
            }
            Action::Send(_) if let Some(send) = &compiled.send => return self.send(send, compiled).await,
            Action::Receive(pattern) => done.since = Some(self.receive(pattern).await),
            Action::Fault(_) if let Some(fault) = &compiled.fault => {
                self.network.with(|state| state.faults.add(fault, &self.flow.values))
            }
            Action::Heal => {
                self.network.journal.change(|_| self.network.with(|state| state.faults.heal()));
                self.await_links().await?;
            }
            Action::Quiet(time) => self.await_quiet(*time).await,
            Action::Sleep(time) => tokio::time::sleep(*time).await,
            Action::Steps(_) | Action::Send(_) | Action::Fault(_) => {}
        }
        Ok(done)
    }

    /// With an `exit` to expect, the nodes are meant to end at once.
    pub async fn start(&mut self, names: &[String], exit: Option<&At<i32>>) -> Acted {
        for name in names {
            if let Some(program) = self
                .programs
                .get(name)
                .filter(|program| program.prompt.is_some() || program.interface.is_some())
                .cloned()
            {
                self.start_equipment(name, &program).await?;
                continue;
            }
            self.stock(name).await?;
            self.launch(name, exit.is_some()).await?;
            let (since, ready) =
                (self.running(name)?.started, self.programs.get(name).map(|program| program.ready.as_deref()));
            let is_ready = |record: &mut Record| {
                let mut own = record.entries_since(since).filter(|entry| entry.node == *name);
                let has_exited = own.clone().any(|entry| entry.event() == "exited");
                let is_ready = match ready {
                    None => own.any(|entry| entry.event() == "ready"),
                    Some(text) => {
                        exit.is_none() && text.is_none_or(|text| own.any(|entry| entry.text("message").contains(text)))
                    }
                };
                (is_ready || has_exited).then_some(is_ready)
            };
            if !self.network.journal.until(is_ready).await && exit.is_none() {
                return Err(self.last_words(&self.network.journal.read(), name, since));
            }
        }
        self.await_links().await?;
        Ok(())
    }

    /// A client with a `prompt` has started once it sends a message, whether a command or a person has made it do so.
    async fn start_equipment(&mut self, name: &str, program: &Program) -> Acted {
        let since = SystemTime::now();
        if !program.command.is_empty() {
            self.launch(name, false).await?;
        } else if let Some(prompt) = &program.prompt {
            eprintln!("{}: {}", printable(&self.title), printable(prompt));
        }
        if program.prompt.is_none() {
            return Ok(());
        }
        let has_sent = |record: &mut Record| {
            let has_exited = record.entries_since(since).any(|entry| entry.node == name && entry.event() == "exited");
            let has_sent = record.messages_since(since).iter().any(|seen| seen.way.from == name);
            (has_sent || has_exited).then_some(has_sent)
        };
        let has_sent = self.network.journal.until(has_sent).await;
        if has_sent { Ok(()) } else { Err(self.last_words(&self.network.journal.read(), name, since)) }
    }

    /// That a node has ended, with the last that it wrote.
    pub fn last_words(&self, record: &Record, name: &str, since: SystemTime) -> String {
        let mut lines: Vec<_> =
            record.entries_since(since).filter(|entry| entry.node == name).map(|entry| entry.text("message")).collect();
        let ending = lines.pop().unwrap_or_default();
        format!("{name} {ending}:\n{}", lines[lines.len().saturating_sub(4)..].join("\n"))
    }

    async fn end(&mut self, names: &[String], signal: Signal) -> Acted {
        for name in names {
            let process = self.running(name)?;
            process.may_exit = signal == Signal::SIGKILL;
            process.signal(signal);
            let since = process.started;
            let status = self.network.journal.take(name, &["exited"], since).await["status"].as_i64();
            if signal != Signal::SIGKILL && self.node(name)?.kind.is_ours() && !matches!(status, Some(0..=3)) {
                return Err(self.last_words(&self.network.journal.read(), name, since));
            }
            self.processes.remove(name);
        }
        Ok(())
    }

    async fn reload(&mut self, name: &str, step: &Step) -> Acted<Outcome> {
        let mut node = self.node(name)?;
        step.set.iter().for_each(|changes| keys::merge(&mut node.table, changes));
        let node = self.topology.completed(&node);
        self.write_file(&node)?;
        self.topology.nodes.iter_mut().filter(|old| old.name == name).for_each(|old| *old = node.clone());
        let since = SystemTime::now();
        self.running(name)?.signal(Signal::SIGHUP);
        if self.network.journal.take(name, &["reloaded", "reload-failed", "exited"], since).await["event"] != "reloaded"
        {
            return Ok(Outcome::Rejected);
        }
        self.await_links().await?;
        Ok(Outcome::Success)
    }

    async fn load(&mut self, client: &[String], load: &Load) -> Acted<Outcome> {
        let (since, node) = (SystemTime::now(), self.node(&client.concat())?);
        let mut flags = load.flags();
        flags.extend(load.users.iter().map(|file| format!("--users={}", self.home.join(&**file).display())));
        let mut command = match &load.server {
            None => self.program_of(&node),
            Some(server) => {
                let protocol = self.topology.get(server).and_then(Node::backend_protocol).unwrap_or(Protocol::Diameter);
                let address = self.tap(&Edge::new(&node.name, server, protocol))?;
                match protocol {
                    Protocol::Radius => {
                        flags.extend([format!("--radius={address}"), format!("--secret={RADIUS_SECRET}")])
                    }
                    _ => flags.push(format!("--server={address}")),
                }
                flags.push(format!("--host={}", sender_host(&node.name)));
                std::env::current_exe()
                    .and_then(|us| process::command(us, &self.folder))
                    .map_err(|error| error.to_string())
            }
        }?;
        self.write_file(&node)?;
        command.args(["load", "--json", "--log-format=json", "-f"]).arg(self.file_of(&node)).args(flags);
        self.spawn(&node.name, command, false)?;
        match self.network.journal.take(&node.name, &["exited"], since).await["status"].as_i64() {
            Some(0) => Ok(Outcome::Success),
            Some(1) => Ok(Outcome::Rejected),
            Some(3) => Ok(Outcome::Timeout),
            _ => Err(self.last_words(&self.network.journal.read(), &node.name, since)),
        }
    }

    async fn authenticate(&mut self, names: &[String]) -> Acted<Vec<Outcome>> {
        for (name, process) in names.iter().filter_map(|name| self.processes.get_key_value(name)) {
            // One that has just told of its end takes a moment to go.
            let has_gone = self.network.journal.until(|record| {
                let mut entries = record.entries.iter().rev().take_while(|entry| entry.time >= process.started);
                entries.any(|entry| entry.is(name, &["exited"])).then_some(())
            });
            if tokio::time::timeout(Duration::from_secs(2), has_gone).await.is_err() {
                return Err(format!("{name} is still running; log it out first, or use `reauthenticate`"));
            }
        }
        let since = SystemTime::now();
        for name in names {
            self.launch(name, false).await?;
        }
        let mut outcomes = Vec::new();
        for name in names {
            let ending = self.network.journal.take(name, &OUTCOMES, since).await;
            let stays = ending["event"] == "authenticated"
                || keys::text(&self.node(name)?.table, "reconnect") == Some("always");
            if ending["event"] == "exited" {
                return Err(self.last_words(&self.network.journal.read(), name, since));
            } else if !stays {
                self.network.journal.take(name, &["exited"], since).await;
            }
            outcomes.push(outcome(&ending));
        }
        Ok(outcomes)
    }

    /// Puts the users of a node with `lab.hss` in its store.
    async fn stock(&mut self, name: &str) -> Acted {
        let node = self.node(name)?;
        if !node.options.hss || self.stocked.contains(&node.name) {
            return Ok(());
        }
        self.stocked.push(node.name.clone());
        self.write_file(&node)?;
        let word = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        for user in keys::tables(&node.table, "user") {
            let flags = user.iter().filter(|(key, _)| *key != "name").map(|(key, value)| {
                let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
                format!("--{}={}", key.replace('_', "-"), Vec::from_iter(values.iter().map(word)).join(" "))
            });
            let order = ["user", "add", keys::text(user, "name").unwrap_or_default()].map(str::to_owned);
            let done = self.command(name, &Vec::from_iter(order.into_iter().chain(flags))).await?;
            if done.exit != Some(0) {
                return Err(format!("the store of {name} does not take a user: {}", done.output.trim()));
            }
        }
        Ok(())
    }

    /// Runs a node's program as its operator would.
    async fn command(&self, name: &str, words: &[String]) -> Acted<Done> {
        let node = self.node(name)?;
        let mut command = self.program_of(&node)?;
        let output = command
            .arg("-f")
            .arg(self.file_of(&node))
            .arg("--json")
            .args(words)
            .output()
            .await
            .map_err(|error| error.to_string())?;
        let exit = output.status.code();
        let outcome = match exit {
            Some(0) => Outcome::Success,
            Some(3) => Outcome::Timeout,
            _ => Outcome::Rejected,
        };
        let (rows, errors) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        Ok(Done {
            outcomes: vec![outcome],
            exit,
            rows: rows.lines().count(),
            output: format!("{rows}{errors}"),
            ..Done::default()
        })
    }

    async fn launch(&mut self, name: &str, may_exit: bool) -> Acted {
        let node = self.node(name)?;
        if self.processes.get(name).is_some_and(Process::is_running) {
            return Err(format!("{name} is running already"));
        } else if node.kind.is_scripted() {
            self.write_file(&node)?;
            let setup =
                self.endpoint_setup(&node).map_err(|error| format!("cannot start {name}: {}", error.message()))?;
            let process = Process::scripted(setup, &self.script, &self.network).await;
            self.processes.insert(name.into(), process.map_err(|error| format!("cannot start {name}: {error}"))?);
            return Ok(());
        }
        let command = match self.programs.get(name).map(|program| program.command.split_first()) {
            Some(None) => return Err(format!("the command of {name} is empty")),
            Some(Some((program, arguments))) => {
                self.ports
                    .get(name)
                    .into_iter()
                    .for_each(|port| self.expect_at(name, (self.network.loopback, *port).into()));
                // In a check, our own client stands for the user's.
                let folder = self.setting.programs.clone().filter(|_| self.is_check && program == Kind::Pac.name());
                let mut command = process::command(folder.unwrap_or_default().join(program), &self.home)
                    .map_err(|error| error.to_string())?;
                command.args(arguments);
                command
            }
            None => {
                self.write_file(&node)?;
                let mut command = self.program_of(&node)?;
                match &node.options.arguments {
                    Some(arguments) => command.args(arguments),
                    None => command.arg("-f").arg(self.file_of(&node).file_name().unwrap_or_default()),
                };
                command
                    .args(["--json", "--log-format=json", "--every-deviation"])
                    .args(node.uses_tls().then_some("-v"));
                // A key log also makes a verbose log show keys, so a node that the scenario makes verbose gets none unasked.
                if node.uses_tls() || self.setting.secrets == Secrets::Shown || node.options.arguments.is_none() {
                    command.arg("--keylog").arg(self.key_log());
                }
                command
            }
        };
        self.spawn(name, command, may_exit)
    }

    fn spawn(&mut self, name: &str, command: Command, may_exit: bool) -> Acted {
        if self.processes.get(name).is_some_and(Process::is_running) {
            return Err(format!("{name} is running already"));
        }
        let mut process =
            Process::spawn(command, name, &self.network).map_err(|error| format!("cannot start {name}: {error}"))?;
        process.may_exit = may_exit;
        self.processes.insert(name.to_owned(), process);
        Ok(())
    }

    fn program_of(&self, node: &Node) -> Acted<Command> {
        let program = self.setting.programs.clone().unwrap_or_default().join(node.kind.name());
        process::command(program, &self.folder).map_err(|error| error.to_string())
    }

    fn node(&self, name: &str) -> Acted<Node> {
        self.topology
            .get(name)
            .filter(|node| node.kind != Kind::Server)
            .cloned()
            .ok_or_else(|| format!("{name} is not a node that the runner starts"))
    }

    fn running(&mut self, name: &str) -> Acted<&mut Process> {
        self.processes
            .get_mut(name)
            .filter(|process| process.is_running())
            .ok_or_else(|| format!("{name} is not running"))
    }
}

fn outcome(ending: &Value) -> Outcome {
    match ending["event"].as_str() {
        Some("authenticated") => Outcome::Success,
        Some("timeout") => Outcome::Timeout,
        _ => Outcome::Rejected,
    }
}
