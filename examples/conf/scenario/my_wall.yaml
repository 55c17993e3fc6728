_target_: examples.my_scenario.Wall
wall: 25.0
reflection: 0.5
