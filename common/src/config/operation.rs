//! The tables by which an operator reaches a program: `[control]` and `[metrics]`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{At, Error, Source};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Control {
    /// The control socket. Default: this file's name, ending in `.sock`.
    socket: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Metrics {
    /// Where `/metrics` is served. Default: "127.0.0.1:9716".
    listen: Option<At<String>>,
}

/// Where a program listens for its operator.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Operation {
    pub socket: Option<PathBuf>,
    /// The file asked for the socket, so not having it is an error.
    pub socket_is_required: bool,
    pub metrics: Option<SocketAddr>,
}

impl Operation {
    pub fn new(source: &Source, control: &Option<Control>, metrics: &Option<Metrics>) -> Result<Self, Error> {
        let metrics = metrics.as_ref().map(|metrics| match &metrics.listen {
            Some(address) => source.address(address),
            None => Ok(([127, 0, 0, 1], 9716).into()),
        });
        Ok(Self {
            socket: Some(socket(source, control)),
            socket_is_required: control.is_some(),
            metrics: metrics.transpose()?,
        })
    }
}

/// The control socket of the program that runs with this file. Nothing else in the file is looked at, so that a
/// server can still be reached while its file has a mistake in it.
pub fn control_socket(file: &Path) -> Result<PathBuf, Error> {
    #[derive(Deserialize)]
    struct Any {
        control: Option<Control>,
    }
    let source = Source::read(file)?;
    Ok(socket(&source, &source.parse_without::<Any>(&["user", "subscriber"]).ok().and_then(|any| any.control)))
}

fn socket(source: &Source, control: &Option<Control>) -> PathBuf {
    let named = control.as_ref().and_then(|control| control.socket.as_ref());
    named.map_or_else(|| source.path().with_extension("sock"), |path| source.beside(path))
}
