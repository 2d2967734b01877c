# The unweighted peer: MNE's CSP into shrinkage LDA.
name: MNE CSP + LDA
paradigms:
  - LeftRightImagery
  - MotorImagery

pipeline:
  - name: CSP
    from: mne.decoding
    parameters:
      n_components: 6

  - name: LinearDiscriminantAnalysis
    from: sklearn.discriminant_analysis
    parameters:
      solver: lsqr
      shrinkage: auto
