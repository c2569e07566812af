//! Which session an Accounting-Request is about, and what the request tells us of that session.

use std::net::IpAddr;

use panalab_common::radius::acct_status::STOP;
use panalab_common::radius::{Attribute, Attributes};

use super::dynamic::reported_ids;
use super::sessions::{PendingRequest, Session, Sessions, name_of};
use crate::vocabulary::{FrontKind, Id};

/// An Accounting-Request that has been verified.
pub struct AccountingRequest {
    pub attributes: Vec<u8>,
    /// The session of its station, unless that session has another Acct-Session-Id.
    pub(super) session: Option<u32>,
    /// The session logged in with this Acct-Session-Id.
    pub(super) is_named: bool,
    pub(super) pending: Box<PendingRequest>,
}

impl AccountingRequest {
    pub fn session(&self) -> Option<Id> {
        self.session.map(|number| Id(FrontKind::Radius, number))
    }

    pub fn access_point(&self) -> IpAddr {
        self.pending.remote.ip()
    }
}

impl Sessions {
    pub(super) fn take_accounting(&mut self, pending: Box<PendingRequest>, attributes: Attributes<'_>) {
        let number = self.find_station(pending.remote.ip(), attributes);
        let known = number.and_then(|number| Attributes(&self.get(number)?.station).get(Attribute::ACCT_SESSION_ID));
        let is_named = known.is_some() && known == attributes.get(Attribute::ACCT_SESSION_ID);
        let number = number.filter(|_| is_named || known.is_none());
        // A Stop may be about the station's earlier session.
        if attributes.number(Attribute::ACCT_STATUS_TYPE) != Some(STOP)
            && let Some(session) = number.and_then(|number| self.get_mut(number))
        {
            session.reported_ids = reported_ids(attributes);
        }
        self.accounting.push_back(AccountingRequest {
            attributes: attributes.0.to_vec(),
            session: number,
            is_named,
            pending,
        });
    }

    /// The sessions with access at the access point that has sent this request.
    pub fn at(&self, request: &AccountingRequest) -> Vec<u32> {
        let is_there = |session: &Session| {
            session.access_point == request.access_point()
                && name_of(Attributes(&session.station)) == name_of(Attributes(&request.attributes))
        };
        self.iter()
            .filter(|(_, session)| session.user.is_some() && is_there(session))
            .map(|(number, _)| number)
            .collect()
    }
}
