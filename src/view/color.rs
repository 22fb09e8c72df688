//! Colors on a terminal.

use std::fmt::Display;

use anstyle::{AnsiColor, Style};

use crate::device::Health;

pub(super) fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

pub(super) fn health_color(health: Health) -> AnsiColor {
    match health {
        Health::Green => AnsiColor::Green,
        Health::Amber => AnsiColor::Yellow,
        Health::Red => AnsiColor::Red,
    }
}
