//! What the routes change in the attributes that pass them, whichever protocol a route has.

use panalab_common::config::attributes::FilterTable;
use panalab_common::config::diameter::RouteFilters;
use panalab_common::config::{At, Error, Source};
use panalab_common::nai;
use panalab_common::radius::{Attribute, Dictionary, Filter};

/// The filters of every route.
#[derive(Clone, Debug, Default)]
pub struct Filters(Vec<RealmFilters>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RealmFilters {
    /// The route's pattern, in lower case.
    pub realm: String,
    pub request: Filter,
    pub reply: Filter,
}

impl Filters {
    pub(super) fn new<'a>(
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
        Ok(Self(all))
    }

    /// The filters of the route that a realm takes.
    pub fn of(&self, realm: &str) -> Option<&RealmFilters> {
        let fits = self.0.iter().filter_map(|route| Some((nai::fit(&route.realm, realm)?, route)));
        fits.max_by_key(|(fit, _)| *fit).map(|(_, route)| route)
    }
}

pub const VLAN_REMEDY: &str =
    "add to the route: reply.remove = [\"vlan\"]; or, if that is meant, name \"vlan\" in `reply.allow`";

impl RealmFilters {
    /// Whether a server's VLAN reaches the access point, though the file does not say that it may.
    pub fn passes_vlan_unasked(&self) -> bool {
        let group = Attribute::TUNNEL_PRIVATE_GROUP_ID;
        self.reply.allowed.is_none() && self.reply.passes(&[group.0.into()]) && !self.reply.set.iter().has(group)
    }
}
