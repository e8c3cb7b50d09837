//! The speed figures as SVG: a bar for each relay's median, and a whisker for its quartiles.

use std::error::Error;
use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::relay::Relay;
use super::report::FIGURES;
use super::speed::{Speed, Spread, defaults_first};

type Drawn = Result<(), Box<dyn Error>>;

const WIDTH: i32 = 720;
const ROW: i32 = 22;
/// Bars start right of the names, and leave room for their values.
const BARS: std::ops::Range<i32> = 205..640;
const FONT: (&str, u32) = ("sans-serif", 16);
const OURS: RGBColor = RGBColor(0x00, 0x72, 0xb2);
const OTHERS: RGBColor = RGBColor(0xaa, 0xaa, 0xaa);

pub fn svg(speeds: &[Speed]) -> crate::Result<String> {
    let mut svg = String::new();
    draw(speeds, &mut svg).map_err(|error| io::Error::other(format!("cannot plot: {error}")))?;
    Ok(svg)
}

fn draw(speeds: &[Speed], svg: &mut String) -> Drawn {
    let height = (speeds.len() + 2) * FIGURES.len() * ROW as usize;
    let root = SVGBackend::with_string(svg, (WIDTH as u32, height as u32)).into_drawing_area();
    root.fill(&WHITE)?;
    for (area, (title, pick)) in root.split_evenly((FIGURES.len(), 1)).iter().zip(FIGURES) {
        let bars = defaults_first(speeds)
            .into_iter()
            .filter_map(|s| Some((s.relay, pick(s).us?)));
        panel(area, title, &bars.collect::<Vec<_>>())?;
    }
    Ok(root.present()?)
}

fn panel(area: &DrawingArea<SVGBackend, Shift>, title: &str, bars: &[(Relay, Spread)]) -> Drawn {
    let text = |side| TextStyle::from(FONT).pos(Pos::new(side, VPos::Center));
    let top = bars.iter().map(|(_, us)| us.quartiles[1]);
    let top = top.fold(f64::MIN_POSITIVE, f64::max);
    let x = |us: f64| BARS.start + (us.max(0.0) / top * BARS.len() as f64) as i32;
    let title = format!("{title} (µs)");
    area.draw_text(&title, &text(HPos::Left), (BARS.start, ROW))?;
    for (row, &(relay, us)) in (2..).zip(bars) {
        let (y, [low, high]) = (row * ROW, us.quartiles.map(x));
        let color = if relay.is_ours() { OURS } else { OTHERS };
        let corners = [(BARS.start, y - ROW / 3), (x(us.median), y + ROW / 3)];
        area.draw(&Rectangle::new(corners, color.filled()))?;
        area.draw(&PathElement::new([(low, y), (high, y)], BLACK))?;
        area.draw_text(&relay.label(), &text(HPos::Right), (BARS.start - 8, y))?;
        let value = format!("{:.2}", us.median);
        area.draw_text(&value, &text(HPos::Left), (high + 8, y))?;
    }
    Ok(())
}
