//! Stores a record, and queues its copy for the charging function.

use panalab_common::db::outbox::{self, Posting};
use panalab_common::db::{Database, Error};
use panalab_common::diameter::app::Origin;
use panalab_common::diameter::{Application, Avp, Builder, Flags, Header, Message, avp};

use crate::dispatch::{Event, Written};
use crate::store::records::{self, Filing};

/// All that the store's thread needs in order to keep a record.
pub struct RecordWriter {
    pub origin: Origin,
    /// The realm of the charging function, if there is one.
    pub realm: Option<String>,
}

impl RecordWriter {
    pub fn keep(&self, database: &mut dyn Database, record: &Message, via: &str) -> Result<Filing, Error> {
        let filing = records::file(database, record, via)?;
        if let Some(realm) = self.realm.as_ref().filter(|_| filing == Filing::New) {
            let header = Header {
                flags: Flags::REQUEST | Flags::PROXIABLE,
                application: Application::ACCOUNTING,
                ..record.header
            };
            let is_for_routing = |avp: &Avp<'_>| {
                matches!(
                    avp.id,
                    avp::DESTINATION_HOST
                        | avp::DESTINATION_REALM
                        | avp::PROXY_INFO
                        | avp::ROUTE_RECORD
                        | avp::ACCT_APPLICATION_ID
                )
            };
            let copy =
                Builder::new(&self.origin.dictionary, header).avps(record.avps().filter(|avp| !is_for_routing(avp)));
            let copy = copy.bytes(avp::DESTINATION_REALM, realm).number(avp::ACCT_APPLICATION_ID, header.application.0);
            outbox::post(database, [&copy.finish()], Posting::Now)?;
        }
        Ok(filing)
    }

    /// Keeps a record that this server has made itself.
    pub fn keep_own(&self, database: &mut dyn Database, record: &Message) -> Result<Written, Error> {
        let filing = self.keep(database, record, &self.origin.host)?;
        Ok(Written::Done(Some(Event::OwnRecordStored(record.clone(), filing))))
    }
}
