//! The flags with which a client that asks a Diameter server directly chooses its transport and its application.

use crate::access::{AccessKind, Attribute, AttributeList};
use crate::diameter::Experimental;
use crate::diameter::app::gateway::{AccessGateway, IMEISV, is_apn};
use crate::diameter::routing::Transport;

#[derive(Clone, Debug, Default, clap::Args)]
#[group(skip)]
pub struct DiameterFlags {
    /// Reach the Diameter server over SCTP, in place of TCP
    #[arg(long, global = true)]
    sctp: bool,
    /// Log a card in over SWm, as an ePDG does
    #[arg(long, global = true, conflicts_with = "sta")]
    swm: bool,
    /// Log a card in over STa, as the gateway of a trusted Wi-Fi network does
    #[arg(long, global = true)]
    sta: bool,
    /// The APN to ask for, over SWm unless --sta is given [default: the card's default APN]
    #[arg(long, global = true, value_name = "NAME", value_parser = apn)]
    apn: Option<String>,
    /// The IMEI to report over SWm or STa, in 14 or 15 digits, or the IMEISV in 16
    #[arg(long, global = true, value_name = "DIGITS", value_parser = imei)]
    imei: Option<String>,
}

impl DiameterFlags {
    /// The first of these flags that is given.
    pub fn first_given(&self) -> Option<&'static str> {
        self.gateway_flag().or(self.sctp.then_some("--sctp"))
    }

    /// The first of the flags that is given and makes us a gateway.
    pub fn gateway_flag(&self) -> Option<&'static str> {
        let flags =
            [("--swm", self.swm), ("--sta", self.sta), ("--apn", self.apn.is_some()), ("--imei", self.imei.is_some())];
        flags.into_iter().find(|(_, is_given)| *is_given).map(|(flag, _)| flag)
    }

    pub fn transport(&self) -> Transport {
        if self.sctp { Transport::Sctp } else { Transport::Tcp }
    }

    /// The gateway that we are, and what it knows of its client.
    pub fn gateway(&self) -> Option<(AccessGateway, AttributeList)> {
        let (kind, mut station) =
            (if self.sta { AccessKind::TrustedWlan } else { AccessKind::UntrustedWlan }, AttributeList::default());
        self.imei.iter().for_each(|digits| station.push_of_vendor(Experimental::VENDOR, IMEISV, digits.as_bytes()));
        // STa requires the client's MAC address. This one is locally administered.
        station.push(Attribute::CALLING_STATION_ID, "02-00-00-00-00-01");
        self.gateway_flag().map(|_| (AccessGateway::new(kind, self.apn.clone()), station))
    }
}

fn apn(text: &str) -> Result<String, &'static str> {
    is_apn(text).then(|| text.into()).ok_or("write a name such as ims")
}

fn imei(text: &str) -> Result<String, &'static str> {
    let is_valid = (14..=16).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    is_valid.then(|| text.into()).ok_or("write from 14 to 16 digits")
}
