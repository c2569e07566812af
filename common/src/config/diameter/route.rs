//! A `[[diameter.route]]` table, and the routes that other tables imply.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{CacheScope, Program, RouteAction, name};
use crate::config::attributes::FilterTable;
use crate::config::{At, Error, Source, Time, nearest};
use crate::diameter::node::Settings;
use crate::diameter::routing::{Action, PeerRule, Route};
use crate::diameter::{Application, RedirectUsage};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RouteTable {
    /// A realm with all below it; "*.realm" for those below it only; "*" for the default route.
    pub(super) realm: At<String>,
    /// The peers that lead there. A redirect may also name URIs.
    #[serde(default)]
    peers: Vec<At<String>>,
    /// For aaa: what it does with the realm's requests. Default: "relay".
    action: Option<At<RouteAction>>,
    /// Only requests of this application take the route.
    pub(super) application: Option<u32>,
    /// Only requests about subscribers whose IMSI begins with these digits take the route.
    imsi: Option<At<String>>,
    /// Find the peers in DNS. Only those that a [[diameter.peer]] allows are used.
    #[serde(default)]
    discover: bool,
    /// For a redirect: how long its receiver may remember it. Default: not at all.
    cache: Option<At<Time>>,
    /// For a redirect: which later requests it also holds for. Default: "realm", or with `imsi`, "user".
    cache_for: Option<CacheScope>,
    /// For nas: what changes in the attributes of the requests that take this route.
    pub(super) request: Option<At<FilterTable>>,
    /// For nas: what changes in the attributes that come back.
    pub(super) reply: Option<At<FilterTable>>,
}

impl RouteTable {
    pub(super) fn route(&self, source: &Source, program: Program, rules: &[PeerRule]) -> Result<Route, Error> {
        let peers: Vec<_> = self.peers.iter().map(|peer| peer.trim()).collect();
        let mut route = Route::new(name(source, &self.realm, "*")?, &peers);
        if let Some(action) = &self.action {
            if program == Program::Nas {
                return Err(source
                    .error(action.span(), "a NAS routes only its own requests")
                    .remedy("remove `action`; an agent is an `aaa`"));
            }
            route.action = action.0;
        }
        let may_filter = program != Program::Aaa || route.action == Action::Proxy;
        if let Some(filter) = self.request.as_ref().or(self.reply.as_ref()).filter(|_| !may_filter) {
            return Err(source
                .error(filter.span(), "only a proxy changes the messages that it passes on")
                .remedy("add: action = \"proxy\""));
        }
        let needs_peers = route.action != Action::Local && !(self.discover && route.action != Action::Redirect);
        if needs_peers == self.peers.is_empty() {
            let remedy = match route.action {
                Action::Redirect => "a redirect names its `peers`, and cannot discover them",
                _ => "a route has either `peers`, or `discover = true`, or `action = \"local\"`",
            };
            return Err(source
                .error(
                    self.realm.span(),
                    if needs_peers { "the route has no peers" } else { "the route has no use for its peers" },
                )
                .remedy(remedy));
        }
        if self.discover && rules.is_empty() {
            let remedy = "add [[diameter.peer]] with a pattern, such as host = \"*.example.net\"";
            return Err(source.error(self.realm.span(), "no peer that DNS names would be allowed").remedy(remedy));
        }
        if route.action != Action::Redirect {
            check_peers(source, &self.peers, rules)?;
        }
        if let Some(imsi) = &self.imsi {
            if !(1..=15).contains(&imsi.len()) || !imsi.bytes().all(|byte| byte.is_ascii_digit()) {
                return Err(source
                    .error(imsi.span(), "it must be from 1 to 15 digits")
                    .remedy("write, for example, \"00101\""));
            }
            route.imsi = Some(imsi.to_string());
        }
        if let Some(cache) = &self.cache {
            if route.action != Action::Redirect {
                return Err(source
                    .error(cache.span(), "only a redirect is cached")
                    .remedy("add: action = \"redirect\""));
            }
            let defaults = if self.imsi.is_some() { RedirectUsage::ALL_USER } else { RedirectUsage::ALL_REALM };
            route.cache = Some((self.cache_for.map_or(defaults, |scope| scope.0), cache.0));
        }
        (route.application, route.discover) = (self.application.map(Application), self.discover);
        Ok(route)
    }
}

pub fn check_peers(source: &Source, peers: &[At<String>], rules: &[PeerRule]) -> Result<(), Error> {
    peers.iter().try_for_each(|peer| match PeerRule::find(rules, name(source, peer, "")?) {
        Some(_) => Ok(()),
        None => {
            let remedy = nearest(peer, rules.iter().map(|rule| rule.host.as_str()));
            Err(source.error(peer.span(), format!("no [[diameter.peer]] is {}", **peer)).remedy(remedy))
        }
    })
}

/// Adds the route that a table with `peers` and `realm` stands for, and gives the realm.
pub fn add_route(
    source: &Source,
    (table, peers, realm): (std::ops::Range<usize>, &[At<String>], Option<&At<String>>),
    application: Application,
    node: &mut Settings,
) -> Result<String, Error> {
    let domain = peers.first().and_then(|peer| peer.trim().split_once('.')).map_or(&*node.realm, |(_, domain)| domain);
    let realm = realm.map_or(Ok(domain), |realm| name(source, realm, ""))?.to_owned();
    check_peers(source, peers, &node.peers)?;
    if !peers.is_empty() {
        let peers = Vec::from_iter(peers.iter().map(|peer| peer.trim()));
        node.routes.push(Route { application: Some(application), is_own: true, ..Route::new(&realm, &peers) });
    } else if Route::find(&node.routes, &realm, application).is_none() {
        let error = source.error(table, format!("no route leads to the realm {realm}"));
        return Err(error.remedy("name the servers: peers = [\"server.example.net\"]"));
    }
    Ok(realm)
}
