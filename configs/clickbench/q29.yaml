# Ninety sums, of the width plus 0 to 89.
source: {path: hits.parquet}
derive:
  plus_0: ResolutionWidth + 0
  plus_1: ResolutionWidth + 1
  plus_2: ResolutionWidth + 2
  plus_3: ResolutionWidth + 3
  plus_4: ResolutionWidth + 4
  plus_5: ResolutionWidth + 5
  plus_6: ResolutionWidth + 6
  plus_7: ResolutionWidth + 7
  plus_8: ResolutionWidth + 8
  plus_9: ResolutionWidth + 9
  plus_10: ResolutionWidth + 10
  plus_11: ResolutionWidth + 11
  plus_12: ResolutionWidth + 12
  plus_13: ResolutionWidth + 13
  plus_14: ResolutionWidth + 14
  plus_15: ResolutionWidth + 15
  plus_16: ResolutionWidth + 16
  plus_17: ResolutionWidth + 17
  plus_18: ResolutionWidth + 18
  plus_19: ResolutionWidth + 19
  plus_20: ResolutionWidth + 20
  plus_21: ResolutionWidth + 21
  plus_22: ResolutionWidth + 22
  plus_23: ResolutionWidth + 23
  plus_24: ResolutionWidth + 24
  plus_25: ResolutionWidth + 25
  plus_26: ResolutionWidth + 26
  plus_27: ResolutionWidth + 27
  plus_28: ResolutionWidth + 28
  plus_29: ResolutionWidth + 29
  plus_30: ResolutionWidth + 30
  plus_31: ResolutionWidth + 31
  plus_32: ResolutionWidth + 32
  plus_33: ResolutionWidth + 33
  plus_34: ResolutionWidth + 34
  plus_35: ResolutionWidth + 35
  plus_36: ResolutionWidth + 36
  plus_37: ResolutionWidth + 37
  plus_38: ResolutionWidth + 38
  plus_39: ResolutionWidth + 39
  plus_40: ResolutionWidth + 40
  plus_41: ResolutionWidth + 41
  plus_42: ResolutionWidth + 42
  plus_43: ResolutionWidth + 43
  plus_44: ResolutionWidth + 44
  plus_45: ResolutionWidth + 45
  plus_46: ResolutionWidth + 46
  plus_47: ResolutionWidth + 47
  plus_48: ResolutionWidth + 48
  plus_49: ResolutionWidth + 49
  plus_50: ResolutionWidth + 50
  plus_51: ResolutionWidth + 51
  plus_52: ResolutionWidth + 52
  plus_53: ResolutionWidth + 53
  plus_54: ResolutionWidth + 54
  plus_55: ResolutionWidth + 55
  plus_56: ResolutionWidth + 56
  plus_57: ResolutionWidth + 57
  plus_58: ResolutionWidth + 58
  plus_59: ResolutionWidth + 59
  plus_60: ResolutionWidth + 60
  plus_61: ResolutionWidth + 61
  plus_62: ResolutionWidth + 62
  plus_63: ResolutionWidth + 63
  plus_64: ResolutionWidth + 64
  plus_65: ResolutionWidth + 65
  plus_66: ResolutionWidth + 66
  plus_67: ResolutionWidth + 67
  plus_68: ResolutionWidth + 68
  plus_69: ResolutionWidth + 69
  plus_70: ResolutionWidth + 70
  plus_71: ResolutionWidth + 71
  plus_72: ResolutionWidth + 72
  plus_73: ResolutionWidth + 73
  plus_74: ResolutionWidth + 74
  plus_75: ResolutionWidth + 75
  plus_76: ResolutionWidth + 76
  plus_77: ResolutionWidth + 77
  plus_78: ResolutionWidth + 78
  plus_79: ResolutionWidth + 79
  plus_80: ResolutionWidth + 80
  plus_81: ResolutionWidth + 81
  plus_82: ResolutionWidth + 82
  plus_83: ResolutionWidth + 83
  plus_84: ResolutionWidth + 84
  plus_85: ResolutionWidth + 85
  plus_86: ResolutionWidth + 86
  plus_87: ResolutionWidth + 87
  plus_88: ResolutionWidth + 88
  plus_89: ResolutionWidth + 89
metrics:
  - {kind: sum, column: plus_0}
  - {kind: sum, column: plus_1}
  - {kind: sum, column: plus_2}
  - {kind: sum, column: plus_3}
  - {kind: sum, column: plus_4}
  - {kind: sum, column: plus_5}
  - {kind: sum, column: plus_6}
  - {kind: sum, column: plus_7}
  - {kind: sum, column: plus_8}
  - {kind: sum, column: plus_9}
  - {kind: sum, column: plus_10}
  - {kind: sum, column: plus_11}
  - {kind: sum, column: plus_12}
  - {kind: sum, column: plus_13}
  - {kind: sum, column: plus_14}
  - {kind: sum, column: plus_15}
  - {kind: sum, column: plus_16}
  - {kind: sum, column: plus_17}
  - {kind: sum, column: plus_18}
  - {kind: sum, column: plus_19}
  - {kind: sum, column: plus_20}
  - {kind: sum, column: plus_21}
  - {kind: sum, column: plus_22}
  - {kind: sum, column: plus_23}
  - {kind: sum, column: plus_24}
  - {kind: sum, column: plus_25}
  - {kind: sum, column: plus_26}
  - {kind: sum, column: plus_27}
  - {kind: sum, column: plus_28}
  - {kind: sum, column: plus_29}
  - {kind: sum, column: plus_30}
  - {kind: sum, column: plus_31}
  - {kind: sum, column: plus_32}
  - {kind: sum, column: plus_33}
  - {kind: sum, column: plus_34}
  - {kind: sum, column: plus_35}
  - {kind: sum, column: plus_36}
  - {kind: sum, column: plus_37}
  - {kind: sum, column: plus_38}
  - {kind: sum, column: plus_39}
  - {kind: sum, column: plus_40}
  - {kind: sum, column: plus_41}
  - {kind: sum, column: plus_42}
  - {kind: sum, column: plus_43}
  - {kind: sum, column: plus_44}
  - {kind: sum, column: plus_45}
  - {kind: sum, column: plus_46}
  - {kind: sum, column: plus_47}
  - {kind: sum, column: plus_48}
  - {kind: sum, column: plus_49}
  - {kind: sum, column: plus_50}
  - {kind: sum, column: plus_51}
  - {kind: sum, column: plus_52}
  - {kind: sum, column: plus_53}
  - {kind: sum, column: plus_54}
  - {kind: sum, column: plus_55}
  - {kind: sum, column: plus_56}
  - {kind: sum, column: plus_57}
  - {kind: sum, column: plus_58}
  - {kind: sum, column: plus_59}
  - {kind: sum, column: plus_60}
  - {kind: sum, column: plus_61}
  - {kind: sum, column: plus_62}
  - {kind: sum, column: plus_63}
  - {kind: sum, column: plus_64}
  - {kind: sum, column: plus_65}
  - {kind: sum, column: plus_66}
  - {kind: sum, column: plus_67}
  - {kind: sum, column: plus_68}
  - {kind: sum, column: plus_69}
  - {kind: sum, column: plus_70}
  - {kind: sum, column: plus_71}
  - {kind: sum, column: plus_72}
  - {kind: sum, column: plus_73}
  - {kind: sum, column: plus_74}
  - {kind: sum, column: plus_75}
  - {kind: sum, column: plus_76}
  - {kind: sum, column: plus_77}
  - {kind: sum, column: plus_78}
  - {kind: sum, column: plus_79}
  - {kind: sum, column: plus_80}
  - {kind: sum, column: plus_81}
  - {kind: sum, column: plus_82}
  - {kind: sum, column: plus_83}
  - {kind: sum, column: plus_84}
  - {kind: sum, column: plus_85}
  - {kind: sum, column: plus_86}
  - {kind: sum, column: plus_87}
  - {kind: sum, column: plus_88}
  - {kind: sum, column: plus_89}
