//! Lists the checks under `scenarios/suites`, so that the tool has them built in.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let suites = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../suites");
    println!("cargo::rerun-if-changed={}", suites.display());
    let mut entries = String::new();
    for topic in sorted(&suites)?.into_iter().filter(|path| path.is_dir()) {
        for file in sorted(&topic)?.into_iter().filter(|path| path.extension().is_some_and(|ending| ending == "toml")) {
            writeln!(entries, "({:?}, include_str!({file:?})),", file.strip_prefix(&suites)?)?;
        }
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("checks.rs"), format!("&[\n{entries}]"))?)
}

fn sorted(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}
