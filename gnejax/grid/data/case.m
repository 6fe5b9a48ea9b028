function mpc = example
% An invented grid of seven buses. Cheap power in the north and west reaches the cities over
% lines that are too small for it. Try:
%   gnejax compete case.m --owners owners.csv --price 50 --elasticity 0.4
mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	40	0	0	0	1	1	0	230	1	1.1	0.9;
	2	2	60	0	0	0	1	1	0	230	1	1.1	0.9;
	3	1	120	0	0	0	1	1	0	230	1	1.1	0.9;
	4	2	150	0	0	0	1	1	0	230	1	1.1	0.9;
	5	2	420	0	0	0	1	1	0	230	1	1.1	0.9;
	6	2	230	0	0	0	1	1	0	230	1	1.1	0.9;
	7	2	80	0	0	0	1	1	0	230	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	0	0	1	100	1	520	0;	% Hydro
	2	0	0	0	0	1	100	1	350	50;	% Coal
	4	0	0	0	0	1	100	1	250	0;	% Combined cycle
	5	0	0	0	0	1	100	1	200	0;	% Gas turbines
	6	0	0	0	0	1	100	1	250	0;	% Combined cycle
	6	0	0	0	0	1	100	1	120	0;	% Gas turbines
	7	0	0	0	0	1	100	1	140	0;	% Biomass
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0	0.06	0	200	0	0	0	0	1	-360	360;
	1	3	0	0.05	0	300	0	0	0	0	1	-360	360;
	2	4	0	0.05	0	250	0	0	0	0	1	-360	360;
	3	4	0	0.08	0	150	0	0	0	0	1	-360	360;
	3	5	0	0.06	0	140	0	0	0	0	1	-360	360;
	4	6	0	0.07	0	200	0	0	0	0	1	-360	360;
	5	6	0	0.04	0	200	0	0	0	0	1	-360	360;
	6	7	0	0.09	0	40	0	0	0	0	1	-360	360;
];

% A polynomial cost per hour, c2 P^2 + c1 P + c0
%	2	startup	shutdown	n	c2	c1	c0
mpc.gencost = [
	2	0	0	3	0.030	8	0;
	2	0	0	3	0.030	18	0;
	2	0	0	3	0.050	28	0;
	2	0	0	3	0.100	42	0;
	2	0	0	3	0.050	30	0;
	2	0	0	3	0.120	46	0;
	2	0	0	3	0.060	22	0;
];

mpc.bus_name = {
	'Falls';
	'Mine';
	'Junction';
	'Mill';
	'Capital';
	'Harbour';
	'Cape';
};
