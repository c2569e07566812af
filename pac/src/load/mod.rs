//! `pac load`: many real clients at once.

mod eapol;
mod pana;

use panalab_common::config::PacSetup;
use panalab_common::load::{self, Plan, Users};
use panalab_common::ops::Observer;
use panalab_common::ops::cli::{Exit, Failure, Results};

use crate::direct::Server;

pub async fn run(
    setup: PacSetup,
    target: Option<Server>,
    plan: &Plan,
    results: Results,
    observer: &Observer,
) -> Result<Exit, Failure> {
    if setup.mobility.is_some() {
        return Err(Failure::usage("a load is made of PANA or 802.1X logins, and this file has [mobility]"));
    }
    let users = Users::new(plan, &setup)?;
    if let Some(target) = target {
        return target.load(&setup, (&users, plan), results, observer).await;
    }
    setup.credential.eap_method().map_err(|refusal| Failure::usage(refusal.detail))?;
    match setup.eapol {
        Some((name, settings)) => {
            load::run(&mut eapol::Hosts::new(&name, settings, plan, observer)?, &users, plan, results).await
        }
        None => load::run(&mut pana::PanaClients::new(setup, plan, observer)?, &users, plan, results).await,
    }
}
