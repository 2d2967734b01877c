# Trial weights in both the spatial filters and a linear SVM.
name: Weighted CSP + SVM
paradigms:
  - LeftRightImagery
  - MotorImagery

pipeline:
  - name: WeightedCSPClassifier
    from: wgtcsp
    parameters:
      classifier: svm
