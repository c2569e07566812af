//! A folder that `panalab init` has filled, and programs that run in it.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

pub struct Folder(tempfile::TempDir);

/// A program that is killed when this is dropped.
pub struct Running {
    pub child: Child,
    lines: Receiver<String>,
}

impl Folder {
    pub fn new() -> Self {
        let folder = Self(tempfile::tempdir().expect("a folder"));
        folder.run("panalab init .", 0);
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).expect(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).expect(name);
    }

    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = self.read(name);
        assert!(text.contains(old), "{name} does not hold {old}");
        self.write(name, text.replace(old, new));
    }

    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let program = Path::new(env!("CARGO_BIN_EXE_panalab")).with_file_name(words.next().unwrap_or_default());
        let mut command = Command::new(program);
        command
            .args(words)
            .current_dir(&self.0)
            .env_remove("PAC_PASSWORD")
            .env_remove("RADIUS_SECRET")
            .stdin(Stdio::null());
        command
    }

    /// Gives standard output, and then standard error.
    pub fn run(&self, line: &str, status: i32) -> String {
        let output = self.command(line).output().expect(line);
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "{line}\n{text}");
        text
    }

    pub fn rows(&self, line: &str, status: i32) -> Vec<Value> {
        self.run(line, status).lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    pub fn start(&self, line: &str) -> Running {
        let (reader, writer) = std::io::pipe().expect("a pipe");
        let child = self.command(line).stdout(writer.try_clone().expect("a copy")).stderr(writer).spawn().expect(line);
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            BufReader::new(reader).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Running { child, lines }
    }

    /// Starts `aaa` on a free port, and points nas.toml at it.
    pub fn start_aaa(&self, flags: &str) -> (Running, String) {
        self.edit("aaa.toml", ":3868", ":0");
        let aaa = self.start(format!("aaa {flags}").trim());
        let address = aaa.after("listening for Diameter on ");
        self.edit("nas.toml", "127.0.0.1:3868", &address);
        (aaa, address)
    }

    /// Starts `nas` on a free port, and points the clients' files at it.
    pub fn start_nas(&self) -> Running {
        self.edit("nas.toml", ":10716", ":0");
        let nas = self.start("nas");
        let address = nas.after("listening for PANA on ");
        ["pac.toml", "pac-tls.toml"].iter().for_each(|file| self.edit(file, "127.0.0.1:10716", &address));
        nas.after("is up");
        nas
    }
}

impl Running {
    /// The rest of the next line that holds `text`.
    pub fn after(&self, text: &str) -> String {
        let limit = Instant::now() + Duration::from_secs(30);
        let mut lines =
            std::iter::from_fn(|| self.lines.recv_timeout(limit.checked_duration_since(Instant::now())?).ok());
        lines.find_map(|line| Some(line.split_once(text)?.1.to_owned())).expect(text)
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).expect("it is running");
    }

    pub fn stop(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.child.wait().expect("it ends").code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

#[track_caller]
pub fn holds(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in:\n{text}"));
}
