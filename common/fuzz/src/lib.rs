//! One way into each parser. The tests feed them damaged samples from a fixed seed, and `make fuzz` hands them to libFuzzer.

mod files;
mod messages;
mod runner;
mod tunnels;

use std::path::Path;

use rand::RngExt;
use rand::seq::IndexedRandom;

use panalab_common::Random;

/// A parser. It passes if `run` does not panic.
#[derive(Clone, Copy)]
pub struct Target {
    pub name: &'static str,
    /// Sound inputs.
    pub samples: fn() -> Vec<Vec<u8>>,
    pub run: fn(&[u8]),
}

pub fn targets() -> Vec<Target> {
    [messages::TARGETS, tunnels::TARGETS, files::TARGETS, runner::TARGETS].concat()
}

impl Target {
    /// Runs each sample, and then `rounds` inputs that are damaged or put together from two.
    pub fn run_damaged_samples(&self, rounds: usize) {
        let (samples, mut random) = ((self.samples)(), Random::seeded(1));
        assert!(!samples.is_empty(), "{} has no sample", self.name);
        let damaged = std::iter::repeat_with(|| damage(&samples, &mut random)).take(rounds);
        for input in samples.iter().cloned().chain(damaged) {
            let outcome = std::panic::catch_unwind(|| (self.run)(&input));
            assert!(outcome.is_ok(), "{} fails on {}", self.name, hex::encode(input));
        }
    }
}

/// The target that FUZZ_TARGET names, with its samples put in its corpus. Without one, lists them all and exits.
pub fn chosen() -> Target {
    let targets = targets();
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let Some(target) = targets.iter().find(|target| target.name == name) else {
        targets.iter().for_each(|target| println!("{}", target.name));
        std::process::exit(0);
    };
    for (number, sample) in (target.samples)().iter().enumerate() {
        std::fs::write(format!("corpus/{name}/sample-{number}"), sample).expect("the corpus has a folder");
    }
    *target
}

/// For a parser that reads a file, which is alone in its folder.
pub fn with_file(input: &[u8], read: impl FnOnce(&Path)) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let path = folder.path().join("input.toml");
    std::fs::write(&path, input).expect("it can be written");
    read(&path);
}

pub fn texts(samples: &[&str]) -> Vec<Vec<u8>> {
    samples.iter().map(|text| text.as_bytes().to_vec()).collect()
}

fn damage(samples: &[Vec<u8>], random: &mut Random) -> Vec<u8> {
    let [mut bytes, other] = [(); 2].map(|()| samples.choose(random).cloned().unwrap_or_default());
    for _ in 0..random.random_range(1..4) {
        let (at, from) = (random.random_range(0..=bytes.len()), random.random_range(0..=other.len()));
        let (end, byte) = (bytes.len().min(at + 1), *[0, 1, 0xff, b'9', random.random()].choose(random).unwrap_or(&0));
        match random.random_range(0..8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..bytes.len().min(at + 8))),
            2 => drop(bytes.splice(at..at, other[from..].iter().copied().take(24))),
            3 => drop(bytes.splice(at..end, "é".bytes())),
            _ => drop(bytes.splice(at..end, [byte])),
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_parser_fails_on_damaged_input() {
        super::targets()
            .iter()
            .for_each(|target| target.run_damaged_samples(if target.name == "tunnels" { 300 } else { 1000 }));
    }
}
