//! Markov chains that end in a loss of data.
//!
//! Their rates differ by factors of a million and more, and a solver that subtracts loses the small
//! ones. Both methods here only add, multiply and divide positive numbers.

/// State 0 is the start.
#[derive(Debug, Clone)]
pub(crate) struct Chain {
    /// From each state to each other, and in the last column to the loss.
    rates: Vec<Vec<f64>>,
    /// How often each state makes the event that is counted.
    counted: Vec<f64>,
}

/// How things stand after some time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct TransientResult {
    pub loss_probability: f64,
    /// The expected number of counted events.
    pub events: f64,
}

type Matrix = Vec<Vec<f64>>;

fn product(a: &Matrix, b: &Matrix) -> Matrix {
    let row = |row: &Vec<f64>| {
        let mut sums = vec![0.0; b.len()];
        for (factor, other) in row.iter().zip(b).filter(|term| *term.0 > 0.0) {
            sums.iter_mut()
                .zip(other)
                .for_each(|(sum, value)| *sum += factor * value);
        }
        sums
    };
    a.iter().map(row).collect()
}

impl Chain {
    pub fn new(states: usize) -> Self {
        Self {
            rates: vec![vec![0.0; states + 1]; states],
            counted: vec![0.0; states],
        }
    }

    /// The state that stands for the loss.
    pub fn loss(&self) -> usize {
        self.rates.len()
    }

    pub fn add(&mut self, from: usize, to: usize, rate: f64) {
        self.rates[from][to] += if from == to { 0.0 } else { rate };
    }

    pub fn add_counted(&mut self, from: usize, to: usize, rate: f64) {
        self.add(from, to, rate);
        self.counted[from] += if from == to { 0.0 } else { rate };
    }

    /// The mean time to the loss, by folding each state into those that lead to it (Grassmann,
    /// Taksar and Heyman). A way back to the same state is dropped instead of subtracted.
    pub fn mean_life(&self) -> f64 {
        let mut rates = self.rates.clone();
        let mut time = vec![1.0; self.loss()];
        for gone in (1..self.loss()).rev() {
            let leaving = std::mem::take(&mut rates[gone]);
            let total: f64 = leaving.iter().sum();
            for state in 0..gone {
                let share = std::mem::take(&mut rates[state][gone]) / total;
                if share > 0.0 {
                    rates[state]
                        .iter_mut()
                        .zip(&leaving)
                        .for_each(|(rate, onward)| *rate += share * onward);
                    rates[state][state] = 0.0;
                    time[state] += share * time[gone];
                }
            }
        }
        time[0] / rates[0].iter().sum::<f64>()
    }

    /// Takes a step so short that its series has only positive terms, and doubles it. The matrix has
    /// a column for the loss, and one more that sums the counted events.
    pub fn state_after(&self, time: f64) -> TransientResult {
        const TERMS: u32 = 12;
        let loss = self.loss();
        let size = self.loss() + 2;
        let fastest = self
            .rates
            .iter()
            .map(|row| row.iter().sum::<f64>())
            .fold(f64::MIN_POSITIVE, f64::max);
        // The first term that reaches the loss may be the one for as many steps as there are states.
        let doublings = ((fastest * time).max(1.0) * 16.0 * size as f64)
            .log2()
            .ceil() as i32;
        let step = time / 2_f64.powi(doublings);
        let mut shifted: Matrix = self
            .rates
            .iter()
            .zip(&self.counted)
            .map(|(row, counted)| {
                row.iter()
                    .chain([counted])
                    .map(|rate| rate * step)
                    .collect()
            })
            .collect();
        shifted.resize(size, vec![0.0; size]);
        for (state, row) in shifted.iter_mut().enumerate() {
            row[state] = (fastest * step - row[..=loss].iter().sum::<f64>()).max(0.0);
        }
        let identity = |scale: f64| -> Matrix {
            (0..size)
                .map(|row| {
                    (0..size)
                        .map(|column| if row == column { scale } else { 0.0 })
                        .collect()
                })
                .collect()
        };
        let mut power = identity(1.0);
        for term in (1..=TERMS).rev() {
            power = product(&shifted, &power);
            power
                .iter_mut()
                .flatten()
                .zip(identity(1.0).concat())
                .for_each(|(value, one)| *value = one + *value / f64::from(term));
        }
        for doubling in 0..=doublings {
            // Each row's probabilities sum to one. Saying so keeps rounding from doubling too.
            for (state, row) in power.iter_mut().enumerate() {
                let total: f64 = if state > loss {
                    row[state]
                } else {
                    row[..=loss].iter().sum()
                };
                row.iter_mut().for_each(|value| *value /= total);
            }
            if doubling < doublings {
                power = product(&power, &power);
            }
        }
        TransientResult {
            loss_probability: power[0][loss],
            events: power[0][loss + 1],
        }
    }
}
