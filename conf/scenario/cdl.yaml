# A clustered delay line of 3GPP TR 38.901 on one subcarrier. It needs sionna-no-rt; see docs/benchmarks.md.
_target_: nf_torch.CDL
profile: C          # A, B or C.
element_pattern: "38.901"   # or isotropic; at the array.

user_antennas: 16   # Half a wavelength apart. Each is a snapshot.
