//! `panalab`: probes servers, explains captures, runs scenarios, generates load, and makes test certificates.

mod capture;
mod check;
mod cli;
mod decode;
mod explain;
mod init;
mod input;
mod lab;
mod lens;
mod load;
mod login;
mod probe;
mod report;
mod run;
mod scenario;
mod schema;
mod script;
mod serve;
mod suite;
mod transcript;
mod verdict;

pub use cli::main;
#[doc(hidden)]
pub use decode::explain_silently;

/// Reads a scenario file and renders any error, for the fuzz target.
#[doc(hidden)]
pub fn parse_scenario(path: &std::path::Path) {
    let _ = scenario::find(&[path.into()], &scenario::Purpose::Run).map_err(|error| error.render());
}
