//! The commands with which each program describes itself to `man` and to a shell.

use std::path::PathBuf;

use super::cli::{self, Exit, Failure};

#[derive(clap::Subcommand)]
pub enum ManualCommand {
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages
    Manual {
        /// A folder, made if need be
        dir: PathBuf,
    },
}

impl ManualCommand {
    pub fn run<Arguments: clap::CommandFactory>(self) -> Result<Exit, Failure> {
        let mut program = Arguments::command();
        match self {
            Self::Completions { shell } => {
                let (name, mut script) = (program.get_name().to_owned(), Vec::new());
                clap_complete::generate(shell, &mut program, name, &mut script);
                cli::print(String::from_utf8_lossy(&script).trim_end());
            }
            Self::Manual { dir } => std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(program, &dir))
                .map_err(|error| Failure::usage(format!("cannot write to {}: {error}", dir.display())))?,
        }
        Ok(Exit::Success)
    }
}
