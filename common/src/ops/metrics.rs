//! Counts of what has happened, and their page for Prometheus.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use serde_json::{Map, Value};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::Tasks;
use super::cli::Failure;
use super::listening::{accept_connections, bind_failure};
use super::operator::Call;
use super::watch::Watch;

const MAX_REQUEST: u64 = 8192;
const MAX_CONNECTIONS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);

/// How often each event has happened, by its reason. The names are those of the log.
#[derive(Clone, Debug, Default)]
pub struct Counters(BTreeMap<(&'static str, &'static str), u64>);

impl Counters {
    /// `reason` is empty for an event that has none.
    pub fn count(&mut self, event: &'static str, reason: &'static str) {
        *self.0.entry((event, reason)).or_default() += 1;
    }

    pub(super) fn add(&mut self, event: &'static str, count: u64) {
        self.0.extend((count > 0).then_some(((event, ""), count)));
    }

    pub fn plus(mut self, other: &Self) -> Self {
        other.0.iter().for_each(|(key, count)| *self.0.entry(*key).or_default() += count);
        self
    }
}

/// The figures of a program at one moment.
#[derive(Debug)]
pub struct Snapshot {
    /// The name, the meaning and the value of each.
    pub gauges: Vec<(&'static str, &'static str, usize)>,
    pub counters: Vec<Counters>,
}

impl Snapshot {
    /// Adds the gauges, and the total of each event, to a status object.
    pub fn add_to(&self, status: &mut Map<String, Value>) {
        status.extend(self.gauges.iter().map(|(name, _, value)| ((*name).to_owned(), Value::from(*value))));
        let mut totals = BTreeMap::<_, u64>::new();
        self.events().for_each(|((event, _), count)| *totals.entry((*event).to_owned()).or_default() += count);
        status.insert("events".into(), totals.into_iter().collect());
    }

    fn events(&self) -> impl Iterator<Item = (&(&'static str, &'static str), &u64)> {
        self.counters.iter().flat_map(|counters| &counters.0)
    }

    fn page(&self, watch: &Watch) -> String {
        let mut registry = Registry::with_prefix("panalab");
        for (name, meaning, value) in &self.gauges {
            registry.register(*name, *meaning, ConstGauge::new(i64::try_from(*value).unwrap_or(i64::MAX)));
        }
        let events = Family::<[(&str, &str); 2], Counter>::default();
        for ((event, reason), count) in self.events() {
            events.get_or_create(&[("event", *event), ("reason", *reason)]).inc_by(*count);
        }
        registry.register("events", "What has happened, by reason", events);
        watch.register_metrics(&mut registry);
        let mut page = String::new();
        let _ = prometheus_client::encoding::text::encode(&mut page, &registry);
        page
    }
}

pub(super) async fn listen(
    address: SocketAddr,
    calls: mpsc::Sender<Call>,
    watch: Arc<Watch>,
    tasks: &Tasks,
) -> Result<(), Failure> {
    watch.measure_exchanges();
    let failure = |error| bind_failure("metrics", address, &error);
    let listener = TcpListener::bind(address).await.map_err(failure)?;
    let address = listener.local_addr().map_err(failure)?;
    tracing::info!(event = "listening", protocol = "metrics", %address, "metrics are at http://{address}/metrics");
    let (connections, permits) = (tasks.clone(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    tasks.spawn(async move {
        let accept = || async {
            let permit = permits.clone().acquire_owned().await;
            listener.accept().await.map(|(stream, _)| (stream, permit))
        };
        let spawn = |(stream, permit)| {
            let serving = tokio::time::timeout(TIMEOUT, serve(stream, calls.clone(), watch.clone()));
            connections.spawn(async { _ = (serving.await, permit) });
            std::future::ready(())
        };
        accept_connections("metrics", accept, spawn).await;
    });
    Ok(())
}

async fn serve(mut stream: TcpStream, calls: mpsc::Sender<Call>, watch: Arc<Watch>) -> Option<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await.ok()??;
    while !lines.next_line().await.ok()??.is_empty() {}
    let (status, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/metrics"] => {
            let (sender, snapshot) = oneshot::channel();
            calls.send(Call::Measure(sender)).await.ok()?;
            ("200 OK", snapshot.await.ok()?.page(&watch))
        }
        _ => ("404 Not Found", "Only GET /metrics is served.\n".into()),
    };
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await.ok()
}
