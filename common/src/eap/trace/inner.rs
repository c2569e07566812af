//! What TTLS (RFC 5281 §11) and PEAP (MS-PEAP §2.2) carry inside a tunnel that has been decrypted.

use super::{InFrame, Negotiation, Observation, text};
use crate::eap::method::peap::tlv::Tlvs;
use crate::eap::method::ttls::avp::{Avps, Id};
use crate::eap::{Code, Packet, Type};
use crate::explain::{Field, Secrets};
use crate::tls::Side;

#[derive(Debug, Default)]
pub struct InnerTrace {
    pub negotiation: Negotiation,
    /// The method that TTLS carries without EAP, such as `PAP`.
    pub password_method: Option<&'static str>,
    /// The text of the server's MS-CHAP failure, such as `E=691 R=0`.
    pub mschap_error: Option<InFrame<String>>,
    /// The server has shown that it accepts the password.
    pub is_password_accepted: bool,
    /// The first end that reported a failure in a Result TLV or an EAP Failure.
    pub failure: Option<InFrame<Side>>,
}

type Described = (String, Vec<Field>);

impl InnerTrace {
    pub fn method_name(&self) -> Option<String> {
        self.negotiation.method.map(Type::method_name).or(self.password_method.map(str::to_owned))
    }

    pub(super) fn add(
        &mut self,
        tunnel: Type,
        side: Side,
        data: &[u8],
        observation: Observation<'_>,
    ) -> Option<Described> {
        match (tunnel, data) {
            (_, [0]) => Some(("success indication".into(), Vec::new())),
            (Type::TTLS, _) => self.ttls(side, &Avps::parse(data).ok()?, observation),
            (Type::PEAP, [kind, rest @ ..]) => {
                // Version 0 leaves out the EAP header, except in its TLV packets and, at some servers, the first request.
                let has_header = data.get(2..4).is_some_and(|length| *length == (data.len() as u16).to_be_bytes());
                match Packet::parse(data) {
                    Ok(packet) if has_header && (packet.code() == Code::RESPONSE) == (side == Side::Client) => {
                        Some(self.packet(side, &packet, observation))
                    }
                    _ => Some(self.eap(side, Type(*kind), rest, observation)),
                }
            }
            _ => None,
        }
    }

    fn ttls(&mut self, side: Side, avps: &Avps<'_>, observation: Observation<'_>) -> Option<Described> {
        if let Some(packet) = avps.eap() {
            return Some(self.packet(side, &Packet::parse(&packet).ok()?, observation));
        } else if let Some(error) = avps.get(Id::MS_CHAP_ERROR) {
            let value = text(error.get(1..)?);
            self.mschap_error = Some(InFrame { frame: observation.frame, value: value.clone() });
            return Some(("MS-CHAP-Error".into(), vec![Field::new("MS-CHAP-Error", value)]));
        } else if avps.get(Id::MS_CHAP2_SUCCESS).is_some() {
            self.is_password_accepted = true;
            return Some(("MS-CHAP2-Success".into(), Vec::new()));
        }
        let methods = [
            (Id::USER_PASSWORD, "User-Password", "PAP"),
            (Id::CHAP_PASSWORD, "CHAP-Password", "CHAP"),
            (Id::MS_CHAP_RESPONSE, "MS-CHAP-Response", "MS-CHAP"),
            (Id::MS_CHAP2_RESPONSE, "MS-CHAP2-Response", "MS-CHAPv2"),
        ];
        let (proof, name, method) =
            methods.into_iter().find_map(|(id, name, method)| Some((avps.get(id)?, name, method)))?;
        let user = text(avps.get(Id::USER_NAME).unwrap_or_default());
        (self.password_method, self.negotiation.identity) = (Some(method), Some(user.clone()));
        let proof = if method == "PAP" { password(name, proof, observation) } else { secret(name, proof, observation) };
        Some((format!("{method} {user}"), vec![Field::new("User-Name", user), proof]))
    }

    fn packet(&mut self, side: Side, packet: &Packet<'_>, observation: Observation<'_>) -> Described {
        match *packet {
            Packet::Request { kind, data, .. } | Packet::Response { kind, data, .. } => {
                return self.eap(side, kind, data, observation);
            }
            Packet::Success { .. } => self.is_password_accepted = true,
            Packet::Failure { .. } => _ = self.failure.get_or_insert(InFrame { frame: observation.frame, value: side }),
        }
        (format!("inner {}", packet.code()), Vec::new())
    }

    fn eap(&mut self, side: Side, kind: Type, data: &[u8], observation: Observation<'_>) -> Described {
        let frame = observation.frame;
        self.negotiation.add(side, kind, data, frame);
        let mut fields = vec![Field::new("Inner-Type", kind.0).meaning(kind.name())];
        let gist = match (kind, side, data) {
            (Type::TLV, ..) => {
                let tlvs = Tlvs::parse(data).unwrap_or_default();
                if !tlvs.is_success {
                    self.failure.get_or_insert(InFrame { frame, value: side });
                }
                format!(
                    "{}{}",
                    if tlvs.is_success { "success" } else { "failure" },
                    tlvs.binding.map_or("", |_| ", cryptobinding")
                )
            }
            (Type::MSCHAPV2, Side::Server, _) if let Some(value) = mschap_error(data) => {
                fields.push(Field::new("MS-CHAP-Error", &value));
                self.mschap_error = Some(InFrame { frame, value });
                "Failure".into()
            }
            (Type::MSCHAPV2, _, [code @ 1..=4, rest @ ..]) => {
                self.is_password_accepted |= side == Side::Server && *code == 3;
                fields.push(secret("Data", rest, observation));
                ["Challenge", "Response", "Success", "Failure"][usize::from(code - 1)].into()
            }
            (Type::IDENTITY | Type::NAK | Type::NOTIFICATION, ..) => {
                crate::eap::explain::type_data(kind, data, &mut fields).unwrap_or_default()
            }
            (Type::GTC, Side::Server, _) => text(data),
            _ => {
                fields.push(if kind == Type::GTC {
                    password("Password", data, observation)
                } else {
                    secret("Data", data, observation)
                });
                String::new()
            }
        };
        let code = if side == Side::Client { Code::RESPONSE } else { Code::REQUEST };
        (format!("inner {code}/{kind} {gist}").trim_end().to_owned(), fields)
    }
}

/// The text of an EAP-MS-CHAPv2 Failure request.
pub(super) fn mschap_error(data: &[u8]) -> Option<String> {
    if let [4, _id, _, _, message @ ..] = data { Some(text(message)) } else { None }
}

/// Whatever proves a password allows a dictionary attack, so it is as secret as the password.
fn secret(name: &str, value: &[u8], observation: Observation<'_>) -> Field {
    Field::secret(name, value, observation.fields.unwrap_or_default(), "hidden")
}

fn password(name: &str, value: &[u8], observation: Observation<'_>) -> Field {
    if observation.fields == Some(Secrets::Shown) {
        Field::new(name, text(value))
    } else {
        secret(name, value, observation)
    }
}
