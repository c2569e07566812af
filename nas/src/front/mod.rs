//! The sides toward clients. A front carries EAP packets and verdicts, and reads neither.

pub mod pana;
