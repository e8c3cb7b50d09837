//! The instances of the mechanisms that the settings have chosen.

use super::register::{Register, make_all, make_one};
use super::strategy::{
    Admission, Delivery, Duty, Observer, QueryFilter, Refresh, Repair, UpstreamChoice,
};
use crate::protocol::{Settings, Time};

/// Those that all of a node's routes share.
pub struct NodeStrategies {
    pub filters: Vec<Box<dyn QueryFilter>>,
    pub choice: Box<dyn UpstreamChoice>,
    /// Which mechanisms the routes' own instances were made from.
    pub selection: Vec<bool>,
}

impl NodeStrategies {
    pub fn new(register: &Register, settings: &Settings) -> Self {
        Self {
            filters: make_all(register.filters, settings),
            choice: make_one(register.choices, settings),
            selection: register.selection(settings),
        }
    }
}

/// Those of one route.
pub struct RouteStrategies {
    /// Present where the flow enters the mesh.
    pub refresh: Option<Box<dyn Refresh>>,
    pub repairs: Vec<Box<dyn Repair>>,
    pub duties: Vec<Box<dyn Duty>>,
    pub delivery: Box<dyn Delivery>,
    pub admission: Box<dyn Admission>,
}

impl RouteStrategies {
    pub fn new(register: &Register, settings: &Settings, is_source: bool) -> Self {
        Self {
            refresh: is_source.then(|| make_one(register.refreshes, settings)),
            repairs: make_all(register.repairs, settings),
            duties: register.duties(settings),
            delivery: make_one(register.deliveries, settings),
            admission: make_one(register.admissions, settings),
        }
    }

    pub fn observers(&self) -> impl Iterator<Item = &dyn Observer> {
        let refresh = self.refresh.iter().map(|one| &**one as &dyn Observer);
        let repairs = self.repairs.iter().map(|one| &**one as &dyn Observer);
        let duties = self.duties.iter().map(|one| &**one as &dyn Observer);
        let rest: [&dyn Observer; 2] = [&*self.delivery, &*self.admission];
        refresh.chain(repairs).chain(duties).chain(rest)
    }

    pub fn observers_mut(&mut self) -> impl Iterator<Item = &mut dyn Observer> {
        let refresh = (self.refresh.iter_mut()).map(|one| &mut **one as &mut dyn Observer);
        let repairs = (self.repairs.iter_mut()).map(|one| &mut **one as &mut dyn Observer);
        let duties = (self.duties.iter_mut()).map(|one| &mut **one as &mut dyn Observer);
        let rest: [&mut dyn Observer; 2] = [&mut *self.delivery, &mut *self.admission];
        refresh.chain(repairs).chain(duties).chain(rest)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.observers().filter_map(Observer::next_deadline).min()
    }
}
