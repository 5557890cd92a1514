"""Active against sham across subjects. The subject is the unit, however many pulses it has had."""
