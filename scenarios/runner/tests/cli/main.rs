//! The four programs as a user runs them. They need `cargo build` or `cargo test --workspace` to have built all four.

mod decode;
mod folder;
mod layering;
mod load;
mod manual;
mod probe;
mod programs;
mod runner;
mod scripts;
mod suite;
