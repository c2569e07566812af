//! Plots the rate and the latency of a load over time, as SVG inside a page.

use serde_json::Value;

use super::drawing::{put, text};

const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 200.0;
/// The room for the labels of the axes: left, right, top and bottom.
const MARGINS: [f64; 4] = [52.0, 14.0, 10.0, 34.0];
const MOST_TICKS: f64 = 5.0;

/// One line of a plot: its key in the timeline, its words, and its class in the style sheet.
type Series = (&'static str, &'static str, &'static str);

/// `summary` is the `summary` event of a load.
pub fn load(page: &mut String, summary: &Value) {
    let lines = summary["message"].as_str().unwrap_or_default().split("; ").map(text);
    put!(page, "<pre>{}</pre><div class=plots>", Vec::from_iter(lines).join("\n"));
    let timeline = summary["timeline"].as_array().map_or(&[][..], Vec::as_slice);
    plot(page, "Rate, a second", timeline, [("rate", "succeeded", "first"), ("failure_rate", "failed", "failures")]);
    plot(page, "Latency, ms", timeline, [("p50_ms", "median", "first"), ("p99_ms", "99th percentile", "second")]);
    put!(page, "</div>");
}

fn plot(page: &mut String, title: &str, timeline: &[Value], all: [Series; 2]) {
    let points = |key: &'static str| {
        timeline.iter().filter_map(move |point| Some((point["seconds"].as_f64()?, point[key].as_f64()?)))
    };
    let every = || all.iter().flat_map(|(key, ..)| points(key));
    if every().next().is_none() {
        return;
    }
    let (times, values) = (
        ticks(every().map(|(time, _)| time).fold(0.0, f64::max)),
        ticks(every().map(|(_, value)| value).fold(0.0, f64::max)),
    );
    let [left, right, top, bottom] = MARGINS;
    let x = |time: f64| left + time / times[times.len() - 1] * (WIDTH - left - right);
    let y = |value: f64| HEIGHT - bottom - value / values[values.len() - 1] * (HEIGHT - top - bottom);
    let keys = all.map(|(_, words, class)| format!(" <span class='key {class}'>{words}</span>"));
    put!(page, "<figure><figcaption><b>{title}</b>{}</figcaption>", keys.concat());
    put!(page, "<svg viewBox='0 0 {WIDTH} {HEIGHT}' role=img aria-label='{title}, over time'>");
    for value in &values {
        let (level, end) = (y(*value), WIDTH - right);
        put!(
            page,
            "<path class=grid d='M{left} {level:.1}H{end}'/><text x={} y={:.1} text-anchor=end>{value}</text>",
            left - 6.0,
            level + 4.0
        );
    }
    for time in &times {
        put!(page, "<text x={:.1} y={} text-anchor=middle>{time}</text>", x(*time), HEIGHT - bottom + 15.0);
    }
    put!(page, "<text x={} y={} text-anchor=middle>seconds</text>", x(times[times.len() - 1] / 2.0), HEIGHT - 3.0);
    for (key, _, class) in all.into_iter().rev() {
        let mut places = Vec::from_iter(points(key).map(|(time, value)| format!("{:.1},{:.1}", x(time), y(value))));
        // A line of no length is drawn as a dot.
        places.extend(places.first().filter(|_| places.len() == 1).cloned());
        put!(page, "<polyline class={class} points='{}'/>", places.join(" "));
    }
    put!(page, "</svg></figure>");
}

/// Round numbers from zero to just above the greatest value. There are at least two.
fn ticks(greatest: f64) -> Vec<f64> {
    let least_step = greatest.clamp(0.005, 1e15) / MOST_TICKS;
    let power = 10_f64.powf(least_step.log10().floor());
    let step = [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|step| *step >= least_step)
        .unwrap_or(10.0 * power);
    let count = (greatest / step).ceil().clamp(1.0, MOST_TICKS) as u32;
    (0..=count).map(|place| (f64::from(place) * step * 1e4).round() / 1e4).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_has_round_numbers_that_cover_its_values() {
        assert_eq!(ticks(31_400.0), [0.0, 10_000.0, 20_000.0, 30_000.0, 40_000.0]);
        assert_eq!(ticks(0.7), [0.0, 0.2, 0.4, 0.6, 0.8]);
        assert_eq!(ticks(0.0), [0.0, 0.001]);
    }
}
