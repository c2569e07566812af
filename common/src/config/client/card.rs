//! The `[sim]` table of `pac.toml`, and the file in which the card keeps its sequence numbers.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::{At, Error, Source, cell};
use crate::eap::Type;
use crate::eap::method::sim::{self, Memory, Preferences, UsimState};
use crate::nai;
use crate::usim::{Card, Imsi, Sqn, SubscriberKey};

const FORMAT: u32 = 1;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Sim {
    /// From 6 to 15 digits, in quotes. Default: that in `identity`.
    imsi: Option<At<String>>,
    /// The card's key, in 32 hex digits.
    k: At<String>,
    /// The card's OPc, in 32 hex digits.
    opc: Option<At<String>>,
    /// The operator's OP, in place of `opc`.
    op: Option<At<String>>,
    /// The card has seen every sequence number up to this. Default: 0.
    sqn: Option<At<u64>>,
    /// Where it keeps its sequence numbers and pseudonyms. Default: this file's name, ending in `.sim`.
    state: Option<String>,
    /// How many digits of the IMSI are the MNC, 2 or 3. Default: 2.
    mnc_digits: Option<At<usize>>,
    /// Whether it uses the pseudonyms that it is given. Default: true.
    pseudonyms: Option<bool>,
    /// Whether it takes part in fast re-authentication. Default: true.
    fast: Option<bool>,
    /// Whether it asks for a protected result indication. Default: true.
    result_indication: Option<bool>,
    /// The network that EAP-AKA' must name. Default: any.
    network_name: Option<String>,
    /// Whether EAP-AKA' gives way to EAP-AKA at a server that has nothing better. Default: false.
    #[serde(default)]
    fall_back: bool,
}

/// How a client runs the SIM methods.
#[derive(Clone, Debug)]
pub(crate) struct ClientSim {
    pub imsi: Imsi,
    pub card: Card,
    pub preferences: Preferences,
    /// Absent in a load, where each login has a new card.
    pub usim_state: Option<Arc<UsimState>>,
    /// In place of the one that the IMSI gives.
    pub realm: Option<String>,
    pub mnc_digits: usize,
}

impl ClientSim {
    pub fn new(imsi: Imsi, key: SubscriberKey, method: Type) -> Self {
        let card = Card::new(key, Sqn::default());
        Self { imsi, card, preferences: Preferences::new(method), usim_state: None, realm: None, mnc_digits: 2 }
    }

    pub fn identity(&self) -> String {
        let realm = self.realm.clone().unwrap_or_else(|| self.imsi.realm("wlan", self.mnc_digits));
        sim::permanent_identity(self.preferences.method, self.imsi, Some(&realm))
    }

    pub fn usim_state(&self) -> Arc<UsimState> {
        let fresh = || UsimState::new(Memory { card: self.card.clone(), pseudonyms: BTreeMap::new() }, None).into();
        self.usim_state.clone().unwrap_or_else(fresh)
    }
}

impl At<Sim> {
    pub(super) fn client(&self, source: &Source, identity: Option<&str>, method: Type) -> Result<ClientSim, Error> {
        let imsi = match identity.and_then(sim::subscriber_of) {
            Some(imsi) => imsi,
            None => {
                let text = source.required(&self.imsi, self.span(), "imsi = \"001010000000001\"")?;
                cell::imsi(text).map_err(|fault| source.error(text.span(), fault))?
            }
        };
        let [opc, op] = [&self.opc, &self.op].map(Option::as_ref);
        let key = cell::subscriber_key(&self.k, opc.map(|opc| opc.as_str()), op.map(|op| op.as_str())).map_err(
            |(key, fault)| {
                let place =
                    [("opc", opc), ("op", op)].into_iter().find_map(|(name, value)| value.filter(|_| name == key));
                source.error(place.unwrap_or(&self.k).span(), fault)
            },
        )?;
        let card = Card::new(key, Sqn::new(source.bounded(&self.sqn, 0..=(1 << 48) - 1, 0)?).unwrap_or_default());
        let path = self.state.as_ref().map_or_else(|| source.path().with_extension("sim"), |path| source.beside(path));
        Ok(ClientSim {
            usim_state: Some(open(path, imsi, card.clone())?.into()),
            preferences: Preferences {
                method,
                falls_back: self.fall_back,
                uses_pseudonyms: self.pseudonyms.unwrap_or(true),
                reauthenticates_fast: self.fast.unwrap_or(true),
                wants_result: self.result_indication.unwrap_or(true),
                network: self.network_name.clone(),
            },
            realm: identity.and_then(nai::realm).map(str::to_owned),
            mnc_digits: source.bounded(&self.mnc_digits, 2..=3, 2)?,
            imsi,
            card,
        })
    }
}

#[derive(Default, Deserialize, Serialize)]
struct State {
    format: u32,
    /// By IMSI.
    #[serde(default)]
    card: BTreeMap<String, SavedCard>,
}

#[derive(Deserialize, Serialize)]
struct SavedCard {
    sqn: Vec<u64>,
    /// By the method's name.
    pseudonyms: BTreeMap<String, String>,
}

fn open(path: PathBuf, imsi: Imsi, card: Card) -> Result<UsimState, Error> {
    let mut memory = Memory { card, pseudonyms: BTreeMap::new() };
    if let Some(mut saved) = read(&path)?.card.remove(&imsi.to_string()) {
        memory.card.restore(saved.sqn.into_iter().filter_map(Sqn::new));
        memory.pseudonyms.extend(
            sim::METHODS.into_iter().filter_map(|method| Some((method, saved.pseudonyms.remove(&method.to_string())?))),
        );
    }
    let persist = move |Memory { card, pseudonyms }: &Memory| {
        let mut state = State { format: FORMAT, ..read(&path).map_err(|error| error.to_string())? };
        let pseudonyms = pseudonyms.iter().map(|(method, name)| (method.to_string(), name.clone())).collect();
        state.card.insert(
            imsi.to_string(),
            SavedCard { sqn: card.slots().iter().map(|sqn| sqn.value()).collect(), pseudonyms },
        );
        let written = toml::to_string(&state).map_err(io::Error::other).and_then(|text| replace(&path, &text));
        written.map_err(|error| {
            // The error of a temporary file names that file, which the user has never seen.
            let error = error.kind();
            format!("cannot write {}: {error}; `state` under [sim] names another place", path.display())
        })
    };
    Ok(UsimState::new(memory, Some(Box::new(persist))))
}

fn read(path: &Path) -> Result<State, Error> {
    if !path.exists() {
        return Ok(State::default());
    }
    let remedy = "this is the card's memory; without the file, it starts anew";
    match Source::read(path)?.parse::<State>().map_err(|error| error.remedy(remedy))? {
        state if state.format > FORMAT => Err(Error::new(path, "a newer panalab has written it").remedy(remedy)),
        state => Ok(state),
    }
}

/// Whatever happens, the file is either the old one or the new one.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    std::fs::File::open(folder)?.sync_all()
}
