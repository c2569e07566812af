//! The names of Ethernet interfaces.

use nix::libc;
use nix::sys::socket;

use super::{At, Error, Source, nearest};

/// The name goes into nftables rules, so it is held to what needs no escaping there.
pub fn interface_name(source: &Source, text: &At<String>) -> Result<String, Error> {
    let name = text.trim();
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)) {
        return Err(source
            .error(text.span(), "this cannot name an interface")
            .remedy("use letters, digits, dots, _ and -"));
    }
    find_interface(name).map(|_| name.to_owned()).map_err(|fault| source.error(text.span(), fault))
}

/// The address of an Ethernet interface, or why there is none.
pub fn find_interface(name: &str) -> Result<socket::LinkAddr, String> {
    let all = nix::ifaddrs::getifaddrs().map_err(|error| format!("cannot list the interfaces: {error}"))?;
    let links = all.filter_map(|found| Some((found.interface_name, *found.address?.as_link_addr()?)));
    let links: Vec<_> = links.filter(|(_, link)| link.hatype() == libc::ARPHRD_ETHER).collect();
    links.iter().find(|(found, _)| found == name).map(|(_, link)| *link).ok_or_else(|| {
        let known = nearest(name, links.iter().map(|(name, _)| name.as_str()));
        format!("there is no Ethernet interface named {name}; {known}")
    })
}
