//! What this node does beside authenticating. Relaying and redirecting need no role: the Diameter node does them.

mod accounting;
mod cluster;
mod commit;
mod credit;
mod hss;
mod mobility;
mod operator;
mod outbox;
mod prepaid;
mod proxy;
mod restart;
mod retention;
mod swx;
mod users;

use crate::dispatch::Role;
use crate::front::OrderSender;
use crate::front::diameter::DiameterFront;
use crate::front::radius::RadiusFront;

pub use prepaid::recovery_slot;

/// Every front and role, in the order in which they see a request or an event. A grant, for example, is paid for in
/// `prepaid`, gets its writes in `cluster` and `accounting`, is stored in `commit`, and is answered by the front.
pub fn all() -> Vec<Box<dyn Role>> {
    vec![
        Box::<proxy::Proxy>::default(),
        Box::<swx::SwxClient>::default(),
        Box::<hss::Hss>::default(),
        Box::<credit::CreditServer>::default(),
        Box::<prepaid::Prepaid>::default(),
        Box::<cluster::Cluster>::default(),
        Box::<restart::Restart>::default(),
        Box::<accounting::Accounting>::default(),
        Box::<retention::Retention>::default(),
        Box::<mobility::Mobility>::default(),
        Box::<commit::Committer>::default(),
        Box::<outbox::OutboxSender>::default(),
        Box::<users::StoredUsers>::default(),
        Box::<users::UserSources>::default(),
        Box::<operator::SessionCommands>::default(),
        Box::<OrderSender>::default(),
        Box::<RadiusFront>::default(),
        Box::<DiameterFront>::default(),
    ]
}
