//! The state machines without any I/O: against recorded traffic, on a virtual clock, and under damaged input.

mod damage;
mod diameter;
mod diameter_network;
mod eap;
mod eapol;
mod methods;
mod mobility;
mod pana;
mod pana_network;
mod radius;
mod sequences;
mod translation;
mod vectors;
