//! Which session an Accounting-Request is about, and what the request tells us of that session.

use panalab_common::radius::acct_status::STOP;
use panalab_common::radius::{Attribute, Request};

use super::sessions::{Session, Sessions};
use crate::vocabulary::{FrontKind, Id};

/// An Accounting-Request that has been verified.
pub struct AccountingRequest {
    pub request: Request,
    /// The session of its station, unless that session has another Acct-Session-Id.
    pub(super) session: Option<u32>,
    /// The session logged in with this Acct-Session-Id.
    pub(super) is_named: bool,
}

impl AccountingRequest {
    pub fn session(&self) -> Option<Id> {
        self.session.map(|number| Id(FrontKind::Radius, number))
    }
}

impl Sessions {
    pub(super) fn take_accounting(&mut self, request: Request) -> AccountingRequest {
        let (number, attributes) = (self.find_station(&request), request.iter());
        let known =
            number.and_then(|number| self.get(number)?.station.description.iter().get(Attribute::ACCT_SESSION_ID));
        let is_named = known.is_some() && known == attributes.get(Attribute::ACCT_SESSION_ID);
        let number = number.filter(|_| is_named || known.is_none());
        // A Stop may be about the station's earlier session.
        if attributes.number(Attribute::ACCT_STATUS_TYPE) != Some(STOP)
            && let Some(session) = number.and_then(|number| self.get_mut(number))
        {
            session.station.note_report(attributes);
        }
        AccountingRequest { request, session: number, is_named }
    }

    /// The sessions with access at the access point that has sent this request.
    pub fn at(&self, request: &Request) -> Vec<u32> {
        let (client, name) = (request.client_id(), request.iter().access_point());
        let is_there = |session: &Session| {
            session.access_point == client && session.station.description.iter().access_point() == name
        };
        self.iter()
            .filter(|(_, session)| session.user.is_some() && is_there(session))
            .map(|(number, _)| number)
            .collect()
    }
}
