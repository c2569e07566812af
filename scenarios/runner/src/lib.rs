//! `panalab`: runs scenarios, generates load, makes test certificates, and explains captures.

mod check;
mod cli;
mod decode;
mod init;
mod lab;
mod load;
mod report;
mod run;
mod scenario;
mod schema;

pub use cli::main;
#[doc(hidden)]
pub use decode::explain_silently;

/// Reads a scenario file and renders any error, for the fuzz target.
#[doc(hidden)]
pub fn parse_scenario(path: &std::path::Path) {
    let _ = scenario::find(&[path.into()]).map_err(|error| error.render());
}
