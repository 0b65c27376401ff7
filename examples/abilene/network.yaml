# The Abilene backbone. Sites, coordinates and links are SNDlib's (Orlowski, Wessaely, Pioro and Tomaszewski),
# from the topohub package (Piotr Jurkiewicz, MIT licence). The rest is made up for the example: 10 Gbps
# everywhere, 5 microseconds a km, and a failure probability of 0.0001 plus 0.000001 a km.
name: abilene
sites:
- {name: Atlanta-M5, latitude: 33.75, longitude: -84.38}
- {name: Atlanta, latitude: 34.5, longitude: -85.5}
- {name: Chicago, latitude: 41.83, longitude: -87.62}
- {name: Denver, latitude: 40.75, longitude: -105.0}
- {name: Houston, latitude: 29.77, longitude: -95.52}
- {name: Indianapolis, latitude: 39.78, longitude: -86.16}
- {name: KansasCity, latitude: 38.96, longitude: -96.6}
- {name: LosAngeles, latitude: 34.05, longitude: -118.25}
- {name: NewYork, latitude: 40.78, longitude: -73.97}
- {name: Sunnyvale, latitude: 37.39, longitude: -122.03}
- {name: Seattle, latitude: 47.6, longitude: -122.3}
- {name: Washington, latitude: 38.9, longitude: -77.03}
links:
- {a: Atlanta-M5, b: Atlanta, capacity: 10 Gbps, latency: 0.7 ms, failure_probability: 0.00023}
- {a: Atlanta, b: Houston, capacity: 10 Gbps, latency: 5.4 ms, failure_probability: 0.00118}
- {a: Atlanta, b: Indianapolis, capacity: 10 Gbps, latency: 3.0 ms, failure_probability: 0.00069}
- {a: Atlanta, b: Washington, capacity: 10 Gbps, latency: 4.5 ms, failure_probability: 0.00100}
- {a: Chicago, b: Indianapolis, capacity: 10 Gbps, latency: 1.3 ms, failure_probability: 0.00036}
- {a: Chicago, b: NewYork, capacity: 10 Gbps, latency: 5.7 ms, failure_probability: 0.00125}
- {a: Denver, b: KansasCity, capacity: 10 Gbps, latency: 3.7 ms, failure_probability: 0.00084}
- {a: Denver, b: Sunnyvale, capacity: 10 Gbps, latency: 7.6 ms, failure_probability: 0.00161}
- {a: Denver, b: Seattle, capacity: 10 Gbps, latency: 7.9 ms, failure_probability: 0.00167}
- {a: Houston, b: KansasCity, capacity: 10 Gbps, latency: 5.1 ms, failure_probability: 0.00113}
- {a: Houston, b: LosAngeles, capacity: 10 Gbps, latency: 11.0 ms, failure_probability: 0.00229}
- {a: Indianapolis, b: KansasCity, capacity: 10 Gbps, latency: 4.5 ms, failure_probability: 0.00100}
- {a: LosAngeles, b: Sunnyvale, capacity: 10 Gbps, latency: 2.5 ms, failure_probability: 0.00060}
- {a: NewYork, b: Washington, capacity: 10 Gbps, latency: 1.7 ms, failure_probability: 0.00044}
- {a: Sunnyvale, b: Seattle, capacity: 10 Gbps, latency: 5.7 ms, failure_probability: 0.00124}
