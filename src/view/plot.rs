//! Drawing plots as SVG.

use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::{
    error::{Error, Result},
    plot::{Axis, Mark, Plot, Series},
    text::printable,
    units::show_number,
};

const SIZE: (u32, u32) = (640, 420);

/// Okabe and Ito's colors, which stay apart for readers who do not see every hue.
const COLORS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

impl Axis {
    fn place(&self, value: f64) -> f64 {
        if matches!(self, Self::Logarithmic(_)) {
            value.log10()
        } else {
            value
        }
    }

    /// Its range with `headroom` above, and how many ticks suit it.
    fn range(
        &self,
        places: impl Iterator<Item = f64>,
        headroom: f64,
    ) -> (std::ops::Range<f64>, usize) {
        let (low, high) = places.fold((f64::MAX, f64::MIN), |(low, high), place| {
            (low.min(place), high.max(place))
        });
        let (low, high) = if low > high { (0.0, 1.0) } else { (low, high) };
        match self {
            Self::Linear(_) => (low.min(0.0)..(high * (1.0 + headroom)).max(low + 1e-12), 10),
            Self::Tight(_) => {
                let margin = (0.05 * (high - low)).max(0.01 * high.abs()).max(1e-12);
                (low - margin..high + margin, 10)
            }
            Self::Logarithmic(_) => {
                let low = low.floor();
                let high = (high + headroom * (high - low)).ceil().max(low + 1.0);
                (low..high, ((high - low) as usize + 1).min(12))
            }
            Self::Names(_, names) => (-0.5..names.len() as f64 - 0.5, names.len() + 1),
        }
    }

    fn tick(&self, place: f64) -> String {
        match self {
            Self::Linear(_) | Self::Tight(_) => show_number(place),
            Self::Logarithmic(_) => show_number(10_f64.powf(place)),
            Self::Names(_, names) => names
                .get(place as usize)
                .filter(|_| place.fract() == 0.0)
                .cloned()
                .unwrap_or_default(),
        }
    }
}

impl Plot {
    fn places(&self, series: &Series) -> Vec<(f64, f64)> {
        let places = series
            .points
            .iter()
            .map(|&(x, y)| (self.x.place(x), self.y.place(y)));
        places
            .filter(|(x, y)| x.is_finite() && y.is_finite())
            .collect()
    }

    fn draw(
        &self,
        area: &DrawingArea<SVGBackend<'_>, plotters::coord::Shift>,
    ) -> std::result::Result<(), Box<dyn std::error::Error>> {
        let all = || self.series.iter().flat_map(|series| self.places(series));
        let has_bars = self.series.iter().any(|series| series.mark == Mark::Bars);
        let (x_range, x_ticks) = self.x.range(all().map(|at| at.0), 0.0);
        let (y_range, y_ticks) = self
            .y
            .range(all().map(|at| at.1), if has_bars { 0.08 } else { 0.04 });
        let floor = y_range.start;
        let font = |size| ("sans-serif", size).into_font();
        let (area, legend) =
            area.split_vertically(SIZE.1 - 6 - 18 * self.series.len().div_ceil(3) as u32);
        let mut chart = ChartBuilder::on(&area)
            .caption(printable(self.title.as_bytes()), font(18))
            .margin(10)
            .margin_right(28)
            .x_label_area_size(42)
            .y_label_area_size(76)
            .build_cartesian_2d(x_range, y_range)?;
        let x_tick = |place: &f64| self.x.tick(*place);
        let y_tick = |place: &f64| self.y.tick(*place);
        chart
            .configure_mesh()
            .x_desc(self.x.label())
            .y_desc(self.y.label())
            .x_labels(x_ticks)
            .y_labels(y_ticks)
            .x_label_formatter(&x_tick)
            .y_label_formatter(&y_tick)
            .label_style(font(14))
            .axis_desc_style(font(16))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for (nth, series) in self.series.iter().enumerate() {
            let color = COLORS[nth % COLORS.len()];
            let places = self.places(series);
            let width = 0.8 / self.series.len() as f64;
            let left = |x: f64| x - 0.4 + nth as f64 * width;
            match series.mark {
                Mark::Bars => {
                    let above = TextStyle::from(font(13)).pos(Pos::new(HPos::Center, VPos::Bottom));
                    chart.draw_series(places.iter().map(|&(x, y)| {
                        Text::new(self.y.tick(y), (left(x) + width / 2.0, y), above.clone())
                    }))?;
                    chart.draw_series(places.iter().map(|&(x, y)| {
                        Rectangle::new([(left(x), floor), (left(x) + width, y)], color.filled())
                    }))?
                }
                Mark::Line => chart.draw_series(
                    LineSeries::new(places.clone(), color.filled().stroke_width(2))
                        .point_size(if places.len() <= 20 { 2 } else { 0 }),
                )?,
                Mark::Rings => chart.draw_series(
                    places
                        .iter()
                        .map(|&at| Circle::new(at, 7, color.stroke_width(2))),
                )?,
                Mark::Dots => chart.draw_series(
                    places
                        .iter()
                        .map(|&at| Circle::new(at, 3, color.mix(0.7).filled())),
                )?,
            };
            // The legend stands below, where it cannot cover a curve.
            let x = 86 + 182 * (nth % 3) as i32;
            let y = 2 + 18 * (nth / 3) as i32;
            if !series.name.is_empty() {
                legend.draw(&Rectangle::new([(x, y), (x + 12, y + 10)], color.filled()))?;
                legend.draw(&Text::new(
                    printable(series.name.as_bytes()),
                    (x + 18, y),
                    font(14),
                ))?;
            }
        }
        Ok(())
    }
}

/// Plots side by side, as one picture.
pub(crate) fn svg(plots: &[Plot]) -> Result<String> {
    let mut svg = String::new();
    let draw = |svg: &mut String| -> std::result::Result<(), Box<dyn std::error::Error>> {
        let whole =
            SVGBackend::with_string(svg, (SIZE.0 * plots.len() as u32, SIZE.1)).into_drawing_area();
        whole.fill(&WHITE)?;
        plots
            .iter()
            .zip(whole.split_evenly((1, plots.len())))
            .try_for_each(|(plot, area)| plot.draw(&area))?;
        Ok(whole.present()?)
    };
    draw(&mut svg)
        .map_err(|cause| Error::failed(format!("cannot draw the plot: {cause}")))
        .map(|()| svg)
}
