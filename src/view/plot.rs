//! Drawing plots as SVG.

use itertools::Itertools;
use plotters::{
    coord::{Shift, cartesian::Cartesian2d},
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use super::axis::Scale;
use crate::{
    error::{Error, Result},
    plot::{Axis, Mark, Plot, Series},
    text::printable,
};

/// Of a plot without its legend. It grows with the names on its X axis.
const SIZE: (u32, u32) = (640, 400);
const MARGINS_WIDTH: u32 = 114;
const LINE_HEIGHT: u32 = 18;

/// On average, in the font of labels.
const CHAR_WIDTH: u32 = 7;
const BAR_WIDTH: u32 = 56;

/// Okabe and Ito's colors, and then four of Tol's. They stay apart for readers who do not see every hue.
const COLORS: [RGBColor; 11] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(136, 34, 85),
    RGBColor(153, 153, 51),
    RGBColor(51, 34, 136),
    RGBColor(150, 150, 150),
];

/// The corners of a line's markers. With the colors they give 55 looks.
const SHAPES: [&[(i32, i32)]; 5] = [
    &[
        (-1, -3),
        (1, -3),
        (3, -1),
        (3, 1),
        (1, 3),
        (-1, 3),
        (-3, 1),
        (-3, -1),
    ],
    &[(-3, -3), (3, -3), (3, 3), (-3, 3)],
    &[(0, -5), (4, 3), (-4, 3)],
    &[(0, -5), (4, 0), (0, 5), (-4, 0)],
    &[(0, 5), (4, -3), (-4, -3)],
];

/// A line with more points gets a marker only on some.
const MAX_MARKERS: usize = 20;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Scale, Scale>>;
type Drawn = std::result::Result<(), Box<dyn std::error::Error>>;
type Pixel = (i32, i32);

fn font(size: i32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().into()
}

fn text_width(text: &str) -> u32 {
    CHAR_WIDTH * text.chars().count() as u32
}

/// Draws into `area` at pixels of the whole picture.
fn write(area: &Area<'_>, text: &str, (x, y): Pixel, style: TextStyle<'_>) -> Drawn {
    let (left, top) = area.get_base_pixel();
    let text = Text::new(printable(text.as_bytes()), (x - left, y - top), style);
    Ok(area.draw(&text)?)
}

fn marker(area: &Area<'_>, nth: usize, (x, y): Pixel) -> Drawn {
    let (left, top) = area.get_base_pixel();
    let corners = SHAPES[nth % SHAPES.len()].iter();
    let corners = Vec::from_iter(corners.map(|(dx, dy)| (x + dx - left, y + dy - top)));
    Ok(area.draw(&Polygon::new(corners, COLORS[nth % COLORS.len()].filled()))?)
}

impl Plot {
    fn place(&self, (x, y): (f64, f64)) -> Option<(f64, f64)> {
        Some((self.x.place(x), self.y.place(y))).filter(|(x, y)| x.is_finite() && y.is_finite())
    }

    fn places(&self, series: &Series) -> Vec<(f64, f64)> {
        series
            .points
            .iter()
            .filter_map(|&it| self.place(it))
            .collect()
    }

    /// The names on the X axis, each in lines.
    fn names(&self) -> Vec<Vec<&str>> {
        match &self.x {
            Axis::Names(_, names) => names.iter().map(|it| it.split(", ").collect()).collect(),
            _ => Vec::new(),
        }
    }

    fn bars(&self) -> usize {
        self.series
            .iter()
            .filter(|it| it.mark == Mark::Bars)
            .count()
    }

    fn named_series(&self) -> impl Iterator<Item = (usize, &Series)> {
        self.series
            .iter()
            .enumerate()
            .filter(|it| !it.1.name.is_empty())
    }

    fn width(&self) -> u32 {
        let names = self.names();
        let longest = names.iter().flatten().map(|line| text_width(line)).max();
        let each = (longest.unwrap_or(0) + 12).max(BAR_WIDTH * self.bars() as u32);
        let of_names = MARGINS_WIDTH + each * names.len() as u32;
        SIZE.0.max(of_names).max(self.legend_entry_width() + 86)
    }

    fn legend_entry_width(&self) -> u32 {
        let names = self.named_series().map(|it| text_width(&it.1.name));
        names.max().unwrap_or(0) + 44
    }

    fn legend_columns(&self) -> usize {
        ((self.width() - 86) / self.legend_entry_width()) as usize
    }

    fn legend_height(&self) -> u32 {
        6 + LINE_HEIGHT * self.named_series().count().div_ceil(self.legend_columns()) as u32
    }

    fn names_height(&self) -> u32 {
        let lines = self.names().iter().map(Vec::len).max().unwrap_or(1);
        LINE_HEIGHT * (lines as u32 - 1)
    }

    fn height(&self) -> u32 {
        SIZE.1 + self.names_height() + self.legend_height()
    }

    fn draw(&self, whole: &Area<'_>) -> Drawn {
        let all = || self.series.iter().flat_map(|series| self.places(series));
        let x_scale = self.x.scale(all().map(|at| at.0), 0.0);
        let headroom = if self.bars() > 0 { 0.08 } else { 0.04 };
        let y_scale = self.y.scale(all().map(|at| at.1), headroom);
        let floor = y_scale.range.start;
        let (area, legend) = whole.split_vertically(SIZE.1 + self.names_height());
        let mut chart = ChartBuilder::on(&area)
            .caption(printable(self.title.as_bytes()), font(18))
            .margin(10)
            .margin_right(28)
            .x_label_area_size(42 + self.names_height())
            .y_label_area_size(76)
            .build_cartesian_2d(x_scale, y_scale)?;
        chart
            .configure_mesh()
            .x_desc(printable(self.x.label().as_bytes()))
            .y_desc(self.y.label())
            .x_label_formatter(&|place| self.x.show(*place))
            .y_label_formatter(&|place| self.y.show(*place))
            .label_style(font(14))
            .axis_desc_style(font(16))
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for (place, lines) in (0..).zip(self.names()) {
            let (x, y) = chart.backend_coord(&(f64::from(place), floor));
            for (nth, line) in (0..).zip(lines) {
                let at = (x, y + 8 + nth * LINE_HEIGHT as i32);
                write(
                    &area,
                    line,
                    at,
                    font(14).pos(Pos::new(HPos::Center, VPos::Top)),
                )?;
            }
        }
        for nth in 0..self.series.len() {
            self.draw_series(nth, &mut chart, &area)?;
        }
        self.draw_labels(&chart, &area)?;
        self.draw_legend(&legend)
    }

    fn draw_series(&self, nth: usize, chart: &mut Chart<'_, '_>, area: &Area<'_>) -> Drawn {
        let color = COLORS[nth % COLORS.len()];
        let places = self.places(&self.series[nth]);
        let points = places.iter().copied();
        match self.series[nth].mark {
            Mark::Bars => self.draw_bars(nth, chart, area)?,
            Mark::Line => {
                chart.draw_series(LineSeries::new(points.clone(), color.stroke_width(2)))?;
                let stride = if places.len() > MAX_MARKERS {
                    places.len() / 8
                } else {
                    1
                };
                for at in points.step_by(stride) {
                    marker(area, nth, chart.backend_coord(&at))?;
                }
            }
            Mark::Rings => {
                chart.draw_series(points.map(|at| Circle::new(at, 7, color.stroke_width(2))))?;
            }
            Mark::Dots => {
                chart.draw_series(points.map(|at| Circle::new(at, 3, color.mix(0.7).filled())))?;
            }
            Mark::Ranges => {
                let range = |(low, high)| PathElement::new([low, high], BLACK);
                let cap = |at| EmptyElement::at(at) + PathElement::new([(-4, 0), (4, 0)], BLACK);
                chart.draw_series(points.clone().tuples().map(range))?;
                chart.draw_series(points.map(cap))?;
            }
        }
        Ok(())
    }

    /// Each bar has its value above it, and above its range if it has one.
    fn draw_bars(&self, nth: usize, chart: &mut Chart<'_, '_>, area: &Area<'_>) -> Drawn {
        let width = 0.8 / self.bars() as f64;
        let before = self.series[..nth].iter().filter(|it| it.mark == Mark::Bars);
        let offset = before.count() as f64 * width - 0.4;
        let floor = chart.y_range().start;
        let ranges = self.series.iter().filter(|it| it.mark == Mark::Ranges);
        let ends = Vec::from_iter(ranges.flat_map(|it| self.places(it)));
        for (x, y) in self.places(&self.series[nth]) {
            let corners = [(x + offset, floor), (x + offset + width, y)];
            chart.draw_series([Rectangle::new(corners, COLORS[nth % COLORS.len()].filled())])?;
            let top = ends
                .iter()
                .filter(|end| end.0 == x)
                .fold(y, |top, end| top.max(end.1));
            let (middle, top) = chart.backend_coord(&(x + offset + width / 2.0, top));
            let above = font(13).pos(Pos::new(HPos::Center, VPos::Bottom));
            write(area, &self.y.show(y), (middle, top - 1), above)?;
        }
        Ok(())
    }

    /// A label goes to the nearest place where it covers no point and no other label, with a line to its point.
    fn draw_labels(&self, chart: &Chart<'_, '_>, area: &Area<'_>) -> Drawn {
        const HEIGHT: i32 = 12;
        let (columns, rows) = chart.plotting_area().get_pixel_range();
        let points = self.series.iter().flat_map(|series| self.places(series));
        let pixels = points.map(|at| chart.backend_coord(&at));
        let mut taken = Vec::from_iter(pixels.map(|(x, y)| (x - 3..x + 3, y - 3..y + 3)));
        for (point, label) in &self.labels {
            let Some((x, y)) = self.place(*point).map(|at| chart.backend_coord(&at)) else {
                continue;
            };
            let width = text_width(label) as i32 * 6 / 7;
            let mut offsets =
                Vec::from_iter(itertools::iproduct!([8, -8, 30, -30, 60, -60], -6..=6));
            offsets.sort_by_key(|&(dx, lines): &Pixel| dx.abs() + HEIGHT * lines.abs());
            let boxes = offsets.into_iter().map(|(dx, lines)| {
                let left = if dx > 0 { x + dx } else { x + dx - width };
                let middle = y + HEIGHT * lines;
                (
                    (x + dx, middle),
                    left..left + width,
                    middle - HEIGHT / 2..middle + HEIGHT / 2,
                )
            });
            let meets = |a: &std::ops::Range<i32>, b: &std::ops::Range<i32>| {
                a.start < b.end && b.start < a.end
            };
            let mut free = boxes.filter(|(_, across, down)| {
                [across.start, across.end]
                    .iter()
                    .all(|it| columns.contains(it))
                    && [down.start, down.end].iter().all(|it| rows.contains(it))
                    && !taken
                        .iter()
                        .any(|it| meets(&it.0, across) && meets(&it.1, down))
            });
            if let Some((end, across, down)) = free.next() {
                let (left, top) = area.get_base_pixel();
                let leader = [(x, y), end].map(|(x, y)| (x - left, y - top));
                area.draw(&PathElement::new(leader, BLACK.mix(0.35)))?;
                let style = font(12).pos(Pos::new(HPos::Left, VPos::Center));
                write(area, label, (across.start, end.1), style)?;
                taken.push((across, down));
            }
        }
        Ok(())
    }

    /// It stands below, where it cannot cover a curve.
    fn draw_legend(&self, area: &Area<'_>) -> Drawn {
        let (left, top) = area.get_base_pixel();
        for (entry, (nth, series)) in self.named_series().enumerate() {
            let color = COLORS[nth % COLORS.len()];
            let x =
                86 + (self.legend_entry_width() as usize * (entry % self.legend_columns())) as i32;
            let y = 8 + (LINE_HEIGHT as usize * (entry / self.legend_columns())) as i32;
            match series.mark {
                Mark::Line => {
                    area.draw(&Rectangle::new(
                        [(x, y - 1), (x + 20, y + 1)],
                        color.filled(),
                    ))?;
                    marker(area, nth, (left + x + 10, top + y))?;
                }
                Mark::Rings => area.draw(&Circle::new((x + 10, y), 6, color.stroke_width(2)))?,
                Mark::Dots => area.draw(&Circle::new((x + 10, y), 4, color.filled()))?,
                Mark::Bars => area.draw(&Rectangle::new(
                    [(x + 4, y - 5), (x + 16, y + 5)],
                    color.filled(),
                ))?,
                Mark::Ranges => {
                    area.draw(&PathElement::new([(x + 10, y - 6), (x + 10, y + 6)], BLACK))?
                }
            }
            let style = font(14).pos(Pos::new(HPos::Left, VPos::Center));
            write(area, &series.name, (left + x + 26, top + y), style)?;
        }
        Ok(())
    }
}

/// Plots side by side, as one picture.
pub(crate) fn svg(plots: &[Plot]) -> Result<String> {
    let width = plots.iter().map(Plot::width).sum();
    let height = plots.iter().map(Plot::height).max().unwrap_or(SIZE.1);
    let mut svg = String::new();
    let draw = |svg: &mut String| -> Drawn {
        let whole = SVGBackend::with_string(svg, (width, height)).into_drawing_area();
        whole.fill(&WHITE)?;
        let mut rest = whole.clone();
        for plot in plots {
            let area;
            (area, rest) = rest.split_horizontally(plot.width());
            plot.draw(&area)?;
        }
        Ok(whole.present()?)
    };
    draw(&mut svg)
        .map_err(|cause| Error::failed(format!("cannot draw the plot: {cause}")))
        .map(|()| svg)
}
