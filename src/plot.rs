//! A plot as data: its axes and its series. `view::plot` draws it.

#[derive(Clone)]
pub(crate) enum Axis {
    /// From zero on.
    Linear(String),
    /// Linear, and only as wide as the values.
    Tight(String),
    Logarithmic(String),
    /// The values count the names from 0.
    Names(String, Vec<String>),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mark {
    Line,
    Dots,
    /// Around points of other series.
    Rings,
    Bars,
    /// Each two points are the ends of a range.
    Ranges,
}

pub(crate) struct Series {
    pub name: String,
    pub mark: Mark,
    pub points: Vec<(f64, f64)>,
}

pub(crate) struct Plot {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
    /// Text beside points. Where there is no room for all, the first ones get it.
    pub labels: Vec<((f64, f64), String)>,
}

impl Axis {
    pub fn linear(label: &str) -> Self {
        Self::Linear(label.to_owned())
    }

    pub fn tight(label: &str) -> Self {
        Self::Tight(label.to_owned())
    }

    pub fn log(label: &str) -> Self {
        Self::Logarithmic(label.to_owned())
    }

    pub fn names(label: &str, names: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::Names(
            label.to_owned(),
            names.into_iter().map(|name| name.to_string()).collect(),
        )
    }

    pub fn label(&self) -> &str {
        let (Self::Linear(label)
        | Self::Tight(label)
        | Self::Logarithmic(label)
        | Self::Names(label, _)) = self;
        label
    }
}

impl Plot {
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            x,
            y,
            series: Vec::new(),
            labels: Vec::new(),
        }
    }

    pub fn with(
        mut self,
        mark: Mark,
        name: impl ToString,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        self.series.push(Series {
            name: name.to_string(),
            mark,
            points: points.into_iter().collect(),
        });
        self
    }
}

/// Evenly from 0 to `end`.
pub(crate) fn steps(end: f64) -> impl Iterator<Item = f64> + Clone {
    (0..=40).map(move |step| end * f64::from(step) / 40.0)
}

/// The points for an axis of [`Axis::Names`]: one value for each name, in their order.
pub(crate) fn by_name(values: impl IntoIterator<Item = f64>) -> impl Iterator<Item = (f64, f64)> {
    (0..).map(f64::from).zip(values)
}
