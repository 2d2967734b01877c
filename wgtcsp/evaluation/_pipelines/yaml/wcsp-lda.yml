# Trial weights in both the spatial filters and shrinkage LDA.
name: Weighted CSP + LDA
paradigms:
  - LeftRightImagery
  - MotorImagery

pipeline:
  - name: WeightedCSPClassifier
    from: wgtcsp
    parameters:
      classifier: lda
