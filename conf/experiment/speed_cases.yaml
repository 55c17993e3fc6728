# @package _global_
# Time, memory and tensor calls on the channels that cost most.
studies: [speed_small_panel, speed_large_panel, speed_partly_visible, speed_carrier]
