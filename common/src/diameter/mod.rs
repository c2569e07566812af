//! The Diameter base protocol (RFC 6733, RFC 3539) and its applications.

pub mod app;
pub mod avp;
mod builder;
mod capabilities;
mod codes;
mod deviations;
pub mod dictionary;
mod duplicates;
mod explain;
mod message;
pub mod node;
mod redirect;
pub mod rights;
pub mod routing;
mod validate;
mod watchdog;

pub use builder::Builder;
pub use capabilities::Advertised;
pub use codes::{Application, Command, DisconnectCause, Experimental, ResultCode, Status};
pub use deviations::DeviationFault;
pub use dictionary::Dictionary;
pub use explain::{explain, explain_avp, outline};
pub use message::{Avp, AvpId, Avps, Flags, HEADER, Header, MAX_MESSAGE, Message, Unframed, frame_length};
pub use redirect::RedirectUsage;
pub use validate::{Fault, MAX_DEPTH, validate};
pub use watchdog::Health;

/// Diameter's registered port for TCP.
pub const PORT: u16 = 3868;
/// Diameter's registered port for TLS (RFC 6733 §11.4, with erratum 3997).
pub const TLS_PORT: u16 = 5868;
