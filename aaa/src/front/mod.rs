//! The fronts. Each turns the requests of one protocol into the engine's, and the engine's verdicts into answers.

pub mod diameter;
