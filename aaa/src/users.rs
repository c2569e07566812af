//! Who may log in, and with which method.

use std::sync::Arc;

use foldhash::HashMap;
use panalab_common::eap::Type;
use panalab_common::eap::authenticator::{Offer, Policy};
use panalab_common::eap::method::{ServerMethod, md5, tls};
use panalab_common::nai;
use panalab_common::pki::Names;
use panalab_common::refusal::{Reason, Refusal};
use panalab_common::runtime::config::{EapTls, User};

#[derive(Clone)]
pub struct Users {
    by_name: Arc<HashMap<Arc<str>, User>>,
    /// Absent unless some user may use it.
    tls: Option<EapTls>,
}

impl Users {
    pub fn new(by_name: HashMap<Arc<str>, User>, tls: Option<EapTls>) -> Self {
        Self {
            tls: tls.filter(|_| by_name.values().any(|user| user.methods.contains(&Type::TLS))),
            by_name: Arc::new(by_name),
        }
    }

    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    /// The user, with the name as the file has it.
    pub fn find(&self, name: &str) -> Result<(&Arc<str>, &User), Refusal> {
        self.by_name
            .get_key_value(name)
            .or_else(|| self.by_name.get_key_value(&*nai::canonical(name)))
            .ok_or_else(|| Reason::UnknownUser.because(format!("no [[user]] is named {name}")))
    }

    /// Picks the user that a certificate stands for: the EAP identity if the certificate has that name, else the first.
    fn admit(&self, identity: &str, names: &Names) -> Result<String, Refusal> {
        let known: Vec<_> = names.all().iter().filter_map(|name| self.find(name).ok()).collect();
        let allowed = known.iter().filter(|(_, user)| user.methods.contains(&Type::TLS));
        match (allowed.min_by_key(|(name, _)| ***name != *nai::canonical(identity)), known.first()) {
            (Some((name, _)), _) => Ok(name.to_string()),
            (None, Some((name, _))) => {
                Err(Reason::MethodNotAllowed.because(format!("the certificate names {name}, who may not use EAP-TLS")))
            }
            (None, None) => {
                Err(Reason::UnknownUser.because(format!("the certificate names {names}, and no [[user]] is named so")))
            }
        }
    }
}

impl Policy for Users {
    /// Under EAP-TLS the identity only routes the request (RFC 5216 §2.2), so a stranger may still show a certificate.
    fn offer(&self, identity: &str) -> Result<Offer, Refusal> {
        match self.find(identity) {
            Ok((_, user)) => {
                Ok(Offer { methods: user.methods.iter().copied().collect(), notification: user.notification.clone() })
            }
            Err(_) if self.tls.is_some() => Ok(Offer { methods: [Type::TLS].into(), notification: None }),
            Err(refusal) => Err(refusal),
        }
    }

    fn begin(&self, identity: &str, method: Type, mtu: usize) -> Result<Box<dyn ServerMethod>, Refusal> {
        match (method, &self.tls) {
            (Type::TLS, Some(settings)) => {
                let (users, identity) = (self.clone(), identity.to_owned());
                let admit = Arc::new(move |names: &Names| users.admit(&identity, names));
                Ok(Box::new(tls::Server::new(&settings.context, admit, settings.fragment_size.min(mtu))))
            }
            _ => match self.find(identity)?.1.password.clone().filter(|_| method == Type::MD5) {
                Some(password) => Ok(Box::new(md5::Server::new(password))),
                None => Err(self.refuse(identity, &[method])),
            },
        }
    }

    fn refuse(&self, identity: &str, wanted: &[Type]) -> Refusal {
        let list =
            |methods: &[Type]| methods.iter().map(|method| format!("EAP-{method}")).collect::<Vec<_>>().join(", ");
        self.find(identity).map_or_else(
            |unknown| unknown,
            |(_, user)| {
                Reason::MethodNotAllowed.because(format!(
                    "the client wants {}, and may use only {}",
                    list(wanted),
                    list(&user.methods)
                ))
            },
        )
    }
}
