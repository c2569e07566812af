//! What the routes change in the attributes that pass them, whichever protocol a route has.

use super::attributes::FilterTable;
use super::diameter::RouteFilters;
use super::{At, Error, Source};
use crate::nai;
use crate::radius::filter::{chooses_vlan, is_vlan_pair};
use crate::radius::{Attribute, AttributeList, Dictionary, Filter};

const VLAN_REMEDY: &str =
    "add to the route: reply.remove = [\"vlan\"]; or, if that is meant, name \"vlan\" in `reply.allow`";

/// The filters of every route.
#[derive(Clone, Debug, Default)]
pub struct Filters {
    routes: Vec<RealmFilters>,
    /// The routes whose VLAN the log has warned of.
    warned: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RealmFilters {
    /// The route's pattern, in lower case.
    pub realm: String,
    pub request: Filter,
    pub reply: Filter,
}

impl Filters {
    pub fn new<'a>(
        source: &Source,
        routes: impl Iterator<Item = (&'a str, RouteFilters<'a>)>,
        dictionary: &Dictionary,
        has_access_points: bool,
    ) -> Result<Self, Error> {
        let filter = |table: Option<&At<FilterTable>>| table.map(|table| table.filter(source, dictionary)).transpose();
        let (mut all, mut default_route) = (Vec::<RealmFilters>::new(), None);
        for (realm, (place, [request, reply])) in routes {
            let (request, reply) = (filter(request)?.unwrap_or_default(), filter(reply)?.unwrap_or_default());
            let own = RealmFilters { realm: realm.to_ascii_lowercase(), request, reply };
            match all.iter().find(|earlier| earlier.realm == own.realm) {
                Some(earlier) if *earlier != own => {
                    return Err(source
                        .error(place.span(), format!("the realm {realm} has other filters in an earlier table"))
                        .remedy("give the same `request` and `reply` to all the servers of a realm"));
                }
                Some(_) => continue,
                None => default_route = default_route.or((realm == "*" && own.passes_vlan_unasked()).then_some(place)),
            }
            all.push(own);
        }
        if let Some(place) = default_route.filter(|_| has_access_points && all.len() > 1) {
            source.doubt(place.span(), format!("any foreign realm can choose the VLAN of a local port; {VLAN_REMEDY}"));
        }
        Ok(Self { routes: all, warned: Vec::new() })
    }

    /// The filters of the route that a realm takes.
    pub fn of(&self, realm: &str) -> Option<&RealmFilters> {
        let fits = self.routes.iter().filter_map(|route| Some((nai::fit(&route.realm, realm)?, route)));
        fits.max_by_key(|(fit, _)| *fit).map(|(_, route)| route)
    }

    /// Logs, once for each route, that a foreign realm has chosen a VLAN. Returns whether it has logged.
    pub fn warn_of_vlan(&mut self, realm: &str, attributes: &AttributeList, dictionary: &Dictionary) -> bool {
        let route = self.of(realm).filter(|route| route.passes_vlan_unasked() && !self.warned.contains(&route.realm));
        let Some(route) = route.map(|route| &route.realm) else { return false };
        let mut has_vlan = false;
        attributes.for_each_item(dictionary, |item| {
            has_vlan |= item.definition.is_some_and(chooses_vlan) || is_vlan_pair(item)
        });
        if has_vlan {
            tracing::warn!(
                event = "foreign-vlan",
                realm,
                route,
                "the foreign realm {realm} has chosen the VLAN of a local port; {VLAN_REMEDY}"
            );
            self.warned.push(route.clone());
        }
        has_vlan
    }
}

impl RealmFilters {
    /// Whether a server's VLAN reaches the access point, though the file does not say that it may.
    fn passes_vlan_unasked(&self) -> bool {
        let group = Attribute::TUNNEL_PRIVATE_GROUP_ID;
        self.reply.allowed.is_none() && self.reply.passes(&[group.0.into()]) && !self.reply.set.iter().has(group)
    }
}
